"""A spine's head and neck, from its sections across its axis."""

from __future__ import annotations

import numpy as np

_SECTIONS = 24  # along a spine


def widths(corners: np.ndarray, axis: np.ndarray) -> tuple[float, float]:
    """The neck's and the head's: diameters of circles as large as the sections.

    ``corners`` are those of the faces, (m, 3, 3), from the middle of the foot.
    """
    return _neck_and_head(np.sqrt(4 / np.pi * _sections(corners, axis)[0]))


def thicknesses(corners: np.ndarray, axis: np.ndarray) -> tuple[float, float]:
    """Likewise, as four times a section's area over its perimeter.

    That follows the narrow side of a section, which a microscope's stretch along z leaves alone.
    """
    areas, perimeters = _sections(corners, axis)
    return _neck_and_head(4 * areas / perimeters.clip(1e-9))


def _neck_and_head(sizes: np.ndarray) -> tuple[float, float]:
    """The head is the largest section beyond the first third, and the neck the least one below."""
    head = _SECTIONS // 4 + sizes[_SECTIONS // 4 :].argmax()
    return sizes[: head + 1].min(), sizes[head]


def _sections(corners: np.ndarray, axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their areas and perimeters."""
    rise = corners @ axis
    levels = np.linspace(0.1, 0.98, _SECTIONS)[:, None, None] * rise.max()
    ahead, next_rise = np.roll(corners, -1, 1), np.roll(rise, -1, 1)
    share = (levels - rise) / np.where(next_rise == rise, 1, next_rise - rise)
    cuts = corners + share[..., None] * (ahead - corners)
    up, down = (
        (cuts * crossing[..., None]).sum(2)
        for crossing in (
            (rise < levels) & (next_rise >= levels),
            (rise >= levels) & (next_rise < levels),
        )
    )
    return np.abs((np.cross(up, down) @ axis).sum(1)) / 2, np.linalg.norm(up - down, axis=2).sum(1)
