"""The sizes of a spine's neck and head, from cross-sections at right angles to its axis.

Each function takes ``corners``, the (m, 3, 3) corners of the faces relative to the middle of the
foot, and the spine's unit ``axis``.
"""

from __future__ import annotations

import numpy as np

_SECTIONS = 24  # evenly spaced along a spine


def widths(corners: np.ndarray, axis: np.ndarray) -> tuple[float, float]:
    """Return the neck's and the head's width: the diameter of a circle of the section's area."""
    areas, _ = _cross_sections(corners, axis)
    return _neck_and_head(np.sqrt(4 / np.pi * areas))


def thicknesses(corners: np.ndarray, axis: np.ndarray) -> tuple[float, float]:
    """Return the neck's and the head's thickness: four times a section's area over its perimeter.

    That follows the narrow side of a section, which a microscope's stretch along z leaves alone.
    """
    areas, perimeters = _cross_sections(corners, axis)
    return _neck_and_head(4 * areas / perimeters.clip(1e-9))


def _neck_and_head(sizes: np.ndarray) -> tuple[float, float]:
    """Pick the head, the largest section beyond the first third, and the smallest one up to it."""
    first_outer = _SECTIONS // 4  # a third of the way up, since the sections start at a tenth
    head = first_outer + sizes[first_outer:].argmax()
    return sizes[: head + 1].min(), sizes[head]


def _cross_sections(corners: np.ndarray, axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the area and the perimeter of each section, from the foot to the tip."""
    # Each face has three sides, each from a corner to the next.
    heights = corners @ axis  # (m, 3)
    next_corners = np.roll(corners, -1, 1)
    next_heights = np.roll(heights, -1, 1)
    levels = np.linspace(0.1, 0.98, _SECTIONS)[:, None, None] * heights.max()
    share = (levels - heights) / np.where(next_heights == heights, 1, next_heights - heights)
    crossings = corners + share[..., None] * (next_corners - corners)  # (sections, m, 3, 3)

    # A face that a plane cuts has one side that rises through it and one that falls. The two
    # crossings bound one stretch of the outline. For any other face, both are zero.
    rises = (heights < levels) & (next_heights >= levels)
    falls = (heights >= levels) & (next_heights < levels)
    starts = (crossings * rises[..., None]).sum(2)  # (sections, m, 3)
    stops = (crossings * falls[..., None]).sum(2)
    areas = np.abs((np.cross(starts, stops) @ axis).sum(1)) / 2  # the shoelace formula
    return areas, np.linalg.norm(starts - stops, axis=2).sum(1)
