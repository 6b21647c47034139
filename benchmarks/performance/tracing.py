"""Ideal field to forest, beside kimimaro (scale 1.5, const 4) on the field above 0.5."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path
from typing import Any

import kimimaro
import numpy as np

import gpurecon
from benchmarks.common import Rows, against, dense_axons, run_command, timed
from benchmarks.scorers import yardstick


def kimimaro_trees(mask: np.ndarray) -> Any:
    """Return kimimaro's skeletons of a mask, computed on all cores."""
    options = {"dust_threshold": 20, "progress": False, "parallel": os.cpu_count()}
    return kimimaro.skeletonize(mask, {"scale": 1.5, "const": 4}, **options)


def _kimimaro_of_field(field: np.ndarray) -> Any:
    return kimimaro_trees(field > 0.5)


def run(device: str) -> Rows:
    for name in ("crowd_8000_1", "fmost_6656_2816_21504"):
        field = yardstick.render_field(*dense_axons(name))
        ours = timed(gpurecon.trace_field, field, device=device)[1]
        yield name, against(ours, "kimimaro", timed(_kimimaro_of_field, field)[1])
    with tempfile.TemporaryDirectory() as folder:
        gpurecon.write_volume(path := Path(folder, "field.tif"), field)
        arguments = ["-o", path.with_suffix(".swc"), "--input", "field", "--device", device]
        yield (
            "the same, from file to SWC",
            f"peak {run_command('trace', path, *arguments)[1]:.1f} GB",
        )
    field = yardstick.render_field(*dense_axons("crowd_8000_1"))
    one, ten = (
        timed(gpurecon.trace_field, np.tile(field, (n, 1, 1)), device=device)[1] for n in (1, 10)
    )
    yield "ten times crowd_8000_1", f"{ten / one:.1f} times the time"
