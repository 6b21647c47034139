"""Traced blocks in a work folder."""

from __future__ import annotations

from dataclasses import replace

from gpurecon.blocks.tasks import Arrays
from gpurecon.blocks.work_folder import FolderFormat
from gpurecon.fields.findings import Findings
from gpurecon.structures.curves import Curves

_CURVE_ARRAYS, _TRAIL = ("points", "curve", "values"), "trail_"
FOLDER_FORMAT = FolderFormat(
    "gpurecon work folder", 2, _CURVE_ARRAYS, {"scale": [], "polarity": "auto"}
)


def as_arrays(found: Findings) -> Arrays:
    arrays = {
        prefix + name: getattr(curves, name)
        for prefix, curves in (("", found.curves), (_TRAIL, found.trails))
        for name in _CURVE_ARRAYS
    }
    return {"soma_cells": found.soma_cells, **arrays}


def from_arrays(saved: Arrays) -> Findings:
    def curves(prefix: str) -> Curves:
        return Curves(*(saved[prefix + name] for name in _CURVE_ARRAYS))

    if "soma_cells" not in saved:  # format 1
        return replace(Findings.nothing(), curves=curves(""))
    trails = curves(_TRAIL) if _TRAIL + "points" in saved else Findings.nothing().trails
    return Findings(curves(""), saved["soma_cells"], trails)
