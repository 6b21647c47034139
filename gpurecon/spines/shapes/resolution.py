"""How large things look under a microscope's blur."""

from __future__ import annotations

import numpy as np

from gpurecon.imaging.widths import FWHM_IN_SIGMAS

# Both are along z, y and x.
_OUTLINE_BLURS = np.array([0.7, 1.0, 1.0])  # the blur that the network's outlines include, in σ
_MIN_RADIUS_VOX = np.array([0.6, 0.9, 0.9])  # so that a neck stays in one piece


def apparent_radii(radii: np.ndarray, blur_um: np.ndarray, voxel_um: np.ndarray) -> np.ndarray:
    """Return the (n, 3) semi-axes with which the network outlines balls of (n,) true ``radii``.

    ``blur_um`` holds the blur's deviations along z, y and x. All lengths are in µm.
    """
    blurred = np.hypot(radii[:, None], _OUTLINE_BLURS * blur_um)
    return np.maximum(blurred, _MIN_RADIUS_VOX * voxel_um)


def least_resolved_width(blur_um: np.ndarray, voxel_um: np.ndarray) -> float:
    """Return the width in µm that is measured of a neck as wide as the blur's lateral FWHM.

    In a plane, whose axial blur is given as 0, widths are measured within the plane.
    """
    true_radius = FWHM_IN_SIGMAS * blur_um[1:2] / 2
    axial, lateral, _ = apparent_radii(true_radius, blur_um, voxel_um)[0]
    return float(2 * np.sqrt(axial * lateral) if blur_um[0] else 2 * lateral)
