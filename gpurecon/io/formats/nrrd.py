"""NRRD, through pynrrd. It is read whole."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from gpurecon.io.formats.stored import Stored, check_scene, in_memory, micrometres, vendor_reader

_SPATIAL_KINDS = ("domain", "space")


def open_image(path: Path, scene: int) -> Stored:
    check_scene(path, scene, 1)
    pixels, header = vendor_reader("nrrd", path).read(str(path), index_order="F")
    steps = header.get("spacings", np.full(pixels.ndim, np.nan))
    units = list(header.get("units", [None] * pixels.ndim))
    is_spatial = [True] * pixels.ndim
    if "space directions" in header:
        steps = np.linalg.norm(header["space directions"], axis=1)
        is_spatial = np.isfinite(steps).tolist()
        units = [header.get("space units", [None])[0]] * pixels.ndim
    kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * pixels.ndim)]
    spatial_letters = iter("XYZC")  # a fourth axis that claims to be spatial holds channels
    axes = ""
    for kind, spatial in zip(kinds, is_spatial, strict=True):
        if spatial and kind in _SPATIAL_KINDS:
            axes += next(spatial_letters, "Q")
        else:
            axes += "T" if kind == "time" else "C"
    spacing = {
        a: micrometres(step, unit) for a, step, unit in zip(axes, steps, units, strict=False)
    }
    return replace(in_memory(axes[::-1], pixels.T), spacing=spacing)
