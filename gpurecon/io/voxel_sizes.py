"""Telling a microscope's voxel size from one that some program left behind."""

from __future__ import annotations

import logging
from collections.abc import Mapping

logger = logging.getLogger(__name__)

_PIXEL_UM = (1e-3, 100.0)  # from an electron microscope's to an atlas's
_PLANE_UM = (1e-3, 500.0)  # the same, up to the spacing of serial sections
_PRINT_DPI = (300, 360, 600, 720, 1200, 2400)  # coarser ones are out of range anyway
_UM_AN_INCH = 25_400


def credible_size(spacing: Mapping[str, float | None], name: str) -> list[float | None]:
    """Return the stated size as (z, y, x) in µm. Implausible sides become None, with a warning."""
    stated = [spacing.get(axis) for axis in "ZYX"]
    depth, *plane = stated
    if not all(_is_pixel(side) for side in plane if side):
        size: list[float | None] = [None] * 3  # such a file's depth is a default too
    else:
        size = [depth if depth and _PLANE_UM[0] <= depth <= _PLANE_UM[1] else None, *plane]
    if size != stated:
        sides = " × ".join(f"{side:g}" if side else "?" for side in stated)
        logger.warning(
            "%s: no microscope has voxels of %s µm, so that is ignored; give `voxel_size`",
            name,
            sides,
        )
    return size


def _is_pixel(side: float) -> bool:
    """Return whether a side in µm is plausible for a pixel, and is no printer's resolution."""
    is_print = any(abs(side * dpi / _UM_AN_INCH - 1) < 1e-3 for dpi in _PRINT_DPI)
    return _PIXEL_UM[0] <= side <= _PIXEL_UM[1] and not is_print
