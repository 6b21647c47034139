"""How large things look under a microscope's blur."""

from __future__ import annotations

import numpy as np

from gpurecon.imaging.widths import FWHM_IN_SIGMAS

_SHOWN_BLURS = np.array([0.7, 1.0, 1.0])  # the deviations that the network's outlines take in
_LEAST_VOXELS = np.array([0.6, 0.9, 0.9])  # so that a neck stays in one piece


def apparent_radii(radii: np.ndarray, blur_um: np.ndarray, voxel_um: np.ndarray) -> np.ndarray:
    """(n, 3) the semi-axes with which the network outlines balls of (n,) true ``radii``."""
    return np.maximum(np.hypot(radii[:, None], _SHOWN_BLURS * blur_um), _LEAST_VOXELS * voxel_um)


def least_resolved_width(blur_um: np.ndarray, voxel_um: np.ndarray) -> float:
    """What is measured of a neck as wide as the blur's full width at half maximum."""
    deep, wide, _ = apparent_radii(FWHM_IN_SIGMAS * blur_um[1:2] / 2, blur_um, voxel_um)[0]
    return float(2 * np.sqrt(deep * wide))
