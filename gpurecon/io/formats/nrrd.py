"""NRRD, through pynrrd. It is read whole."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from gpurecon.io.formats.stored import Stored, check_scene, held, micrometres, vendor_reader

_SPATIAL_KINDS = ("domain", "space")


def open_image(path: Path, scene: int) -> Stored:
    check_scene(path, scene, 1)
    pixels, header = vendor_reader("nrrd", path).read(str(path), index_order="F")
    steps = header.get("spacings", np.full(pixels.ndim, np.nan))
    units = list(header.get("units", [None] * pixels.ndim))
    is_spatial = [True] * pixels.ndim
    if "space directions" in header:
        steps = np.linalg.norm(header["space directions"], axis=1)
        is_spatial, units = (
            np.isfinite(steps).tolist(),
            [header.get("space units", [None])[0]] * pixels.ndim,
        )
    kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * pixels.ndim)]
    space = iter("XYZC")
    axes = "".join(
        "T" if kind == "time" else next(space, "Q") if spatial and kind in _SPATIAL_KINDS else "C"
        for kind, spatial in zip(kinds, is_spatial, strict=True)
    )
    spacing = {
        a: micrometres(step, unit) for a, step, unit in zip(axes, steps, units, strict=False)
    }
    return replace(held(axes[::-1], pixels.T), spacing=spacing)
