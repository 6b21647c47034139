"""The light that would lie on a head's voxels if the head were not there. Lengths are in µm."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gpurecon.spines.shapes.channel import Channel
from gpurecon.spines.shapes.tubes import Tube

_REACH_UM = 1.8  # the fit takes in this much each way from a head
_HEAD_UM = 0.3  # a usual head's radius
_HEAD_BLURS = 2.0  # voxels within this many deviations of any head's surface are left out
_MAX_VOXELS = 1000  # bounds the time
_PRIOR_VOXELS = 0.1  # the tube as it was fitted weighs as much as this many voxels on its axis


@dataclass(frozen=True)
class Surround:
    """A fitted ``tube``, adjusted to the stretch of shaft beside one head, and the ``background``.

    The tube stands for several µm of shaft. Here its light is multiplied by a polynomial with these
    ``coefficients``, which lets it be brighter, shifted, wider and bent.
    """

    tube: Tube
    coefficients: np.ndarray
    background: float

    @classmethod
    def fit(
        cls, fill: Channel, voxel_um: np.ndarray, centre: np.ndarray, tube: Tube, heads: KDTree
    ) -> Surround:
        """Fit by least squares to the voxels around a head that are not saturated or in a head."""
        reach = np.array([_HEAD_UM + _HEAD_BLURS * tube.blur[0], _REACH_UM, _REACH_UM])
        voxels, _ = fill.voxels_around(centre, reach, voxel_um)
        voxels = np.random.default_rng(0).choice(voxels, min(len(voxels), _MAX_VOXELS), False)
        values = fill.values(voxels)
        others = heads.data[heads.query_ball_point(centre, 2 * reach.max())]
        to_heads = (voxels.T * voxel_um[:, None] - others[:, :, None]) ** 2  # (heads, 3, voxels)
        is_clear = ((_HEAD_UM + _HEAD_BLURS * tube.blur) ** -2 @ to_heads > 1).all(0)
        is_used = is_clear & np.isfinite(values) & ~fill.saturated(voxels)

        # Solve for the change from the tube, with a ridge that keeps it small where voxels lack.
        peak = tube.intensity(tube.point[None])[0]
        terms = _terms(tube, voxels[is_used] * voxel_um)
        residuals = values[is_used] - tube.background - terms[:, 0]
        design = np.column_stack([terms, np.full(len(terms), peak)])
        ridge = _PRIOR_VOXELS * peak**2 * np.eye(design.shape[1])
        change = np.linalg.lstsq(design.T @ design + ridge, design.T @ residuals, rcond=None)[0]
        change[0] += 1
        return cls(tube, change[:-1], tube.background + peak * change[-1])

    def shaft_light(self, points: np.ndarray) -> np.ndarray:
        """Return the intensity over the background that the shaft casts on (n, 3) points."""
        return np.asarray(_terms(self.tube, points) @ self.coefficients).clip(0)


def _terms(tube: Tube, points: np.ndarray) -> np.ndarray:
    """Return the tube's intensity at (n, 3) points, times each of the polynomial's 7 terms."""
    horizontal, vertical = tube.section(points)
    # In units of the width that it appears to have.
    across = horizontal / np.hypot(tube.radius / 2, tube.blur[1])
    upward = vertical / np.hypot(tube.radius / 2, tube.blur[0])
    along = (points - tube.point) @ tube.tangent / _REACH_UM
    powers = [
        np.ones(len(points)),
        across,
        upward,
        along,
        across**2,
        across * along,
        across * along**2,
    ]
    return (np.array(powers) * tube.intensity(points)).T
