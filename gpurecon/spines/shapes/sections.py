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


def plane_widths(corners: np.ndarray, axis: np.ndarray) -> tuple[float, float]:
    """Return the neck's and the head's width within the image plane, in which ``axis`` lies."""
    section, starts, stops = _outlines(corners, axis)
    across = np.cross(axis, (1, 0, 0))
    # An outline crosses the section's width twice.
    return _neck_and_head(np.bincount(section, np.abs((starts - stops) @ across), _SECTIONS) / 2)


def _neck_and_head(sizes: np.ndarray) -> tuple[float, float]:
    """Pick the head, the largest section beyond the first third, and the smallest one up to it."""
    first_outer = _SECTIONS // 4  # a third of the way up, since the sections start at a tenth
    head = first_outer + sizes[first_outer:].argmax()
    return sizes[: head + 1].min(), sizes[head]


def _cross_sections(corners: np.ndarray, axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the area and the perimeter of each section, from the foot to the tip."""
    section, starts, stops = _outlines(corners, axis)
    shoelace_terms = np.cross(starts, stops) @ axis
    areas = np.abs(np.bincount(section, shoelace_terms, _SECTIONS)) / 2
    return areas, np.bincount(section, np.linalg.norm(starts - stops, axis=1), _SECTIONS)


def _outlines(corners: np.ndarray, axis: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the k stretches of the sections' outlines: their sections, (k, 3) starts and stops."""
    heights = corners @ axis  # (m, 3)
    levels = np.linspace(0.1, 0.98, _SECTIONS) * heights.max()
    is_cut = (heights.min(1) < levels[:, None]) & (heights.max(1) >= levels[:, None])
    section, face = np.nonzero(is_cut)

    # Each face has three sides, each from a corner to the next. One that a plane cuts has one side
    # that rises through it and one that falls. The two crossings bound one stretch of the outline.
    is_below = heights[face] < levels[section, None]  # (k, 3)
    is_next_below = np.roll(is_below, -1, 1)

    def crossings(is_side: np.ndarray) -> np.ndarray:
        first = is_side.argmax(1)
        second = (first + 1) % 3
        rise = heights[face, second] - heights[face, first]
        share = (levels[section] - heights[face, first]) / rise
        return corners[face, first] + share[:, None] * (
            corners[face, second] - corners[face, first]
        )

    return section, crossings(is_below & ~is_next_below), crossings(~is_below & is_next_below)
