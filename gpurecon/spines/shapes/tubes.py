"""The blur, and the dye's concentration in the shafts, from fitting a blurred, round tube.

The fits leave saturated voxels out. A plane is taken as the sum along z of all that lies near it,
so it has no axial blur. Lengths are in µm.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize
from scipy.spatial import KDTree

from gpurecon.spines.detection.shaft import STEP_UM, shaft_tangents
from gpurecon.spines.shapes.channel import Channel
from gpurecon.structures.curves import unit

_WINDOW_UM = 0.8  # one fit takes in this much of a shaft each way
# These four bound the time.
_FIT_SPACING_UM = 2.0  # the least distance between fits
_MAX_FITS = 40  # about this many are made along long shafts
_BLUR_FITS = 10  # at most this many of them also estimate the blur
_MAX_FIT_VOXELS = 900  # in one fit
_MIN_FIT_VOXELS = 51
_POOLED_FITS = 5  # the median of this many nearest fits stands for the shaft at a head
# The positive half of a Gauss–Legendre rule for the angles from -π / 2 to π / 2.
_CHORD_ANGLES, _CHORD_WEIGHTS = np.pi / 2 * np.array(np.polynomial.legendre.leggauss(14))[:, 7:]


@dataclass(frozen=True)
class Tube:
    """The fitted shaft at one ``point`` of a centreline.

    ``concentration`` is the intensity over the ``background`` that it would have without blur.
    ``blur`` holds the (z, y, x) deviations, of which the first is 0 in a plane.
    """

    point: np.ndarray
    tangent: np.ndarray
    concentration: float
    radius: float
    background: float
    blur: np.ndarray

    def section(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the horizontal and vertical coordinates of (n, 3) points in its cross-section."""
        return _section_coordinates(points - self.point, self.tangent)

    def intensity(self, points: np.ndarray) -> np.ndarray:
        """Return the intensity over the background that it gives at (n, 3) points."""
        disc = _blurred_disc(*self.section(points), self.radius, self.blur, self.tangent[0])
        return self.concentration * disc


def fit_tubes(
    fill: Channel, voxel_um: np.ndarray, shafts: list[np.ndarray], heads: np.ndarray
) -> list[Tube]:
    """Return the shaft beside each of (n, 3) ``heads``; none if too little of it can be fitted."""
    nodes = np.concatenate(shafts)
    tangents = shaft_tangents(shafts)
    head_index = KDTree(heads)

    # Sample short stretches along the shafts.
    step = max(round(_FIT_SPACING_UM / STEP_UM), len(nodes) // _MAX_FITS)
    windows = [
        _Window.of(fill, voxel_um, nodes[row], tangents[row], head_index)
        for row in range(step // 2, len(nodes), step)
    ]
    windows = [window for window in windows if len(window.values) >= _MIN_FIT_VOXELS]
    if not windows:
        return []

    # Estimate the blur from a few of them, and then fit all with that blur fixed.
    stride = math.ceil(len(windows) / _BLUR_FITS)
    typical = np.median([window.fit() for window in windows[::stride]], axis=0)
    *axial, lateral = typical[5:]
    blur = np.array([axial[0] if axial else 0, lateral, lateral])
    fits = np.array([window.fit(blur, radius=typical[1]) for window in windows])

    # Give each head the median of the fits nearest to it.
    ranks = list(range(1, min(_POOLED_FITS, len(windows)) + 1))
    nearest_fits = KDTree([window.centre for window in windows]).query(heads, ranks)[1]
    pooled = np.median(fits[nearest_fits, :3], axis=1)
    nearest_nodes = KDTree(nodes).query(heads)[1]
    return [
        Tube(nodes[node], tangents[node], concentration, radius, background, blur)
        for node, (concentration, radius, background) in zip(nearest_nodes, pooled, strict=True)
    ]


def gaussian_density(offsets: np.ndarray, sigma: float | np.ndarray) -> np.ndarray:
    """Return the normal distribution's density at ``offsets`` from its mean."""
    return np.exp(-0.5 * (offsets / sigma) ** 2) / (2.5066 * sigma)  # 2.5066 is √(2π)


def _section_coordinates(offsets: np.ndarray, tangent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the horizontal and vertical coordinates of (n, 3) offsets in a shaft's section.

    The horizontal lies in the image plane, and the vertical is at right angles to it.
    """
    horizontal = unit(np.cross(tangent, (1, 1e-6, 0)))
    return offsets @ horizontal, offsets @ np.cross(tangent, horizontal)


def _blurred_disc(
    horizontal: np.ndarray,
    vertical: np.ndarray,
    radius: float,
    blur: Sequence[float] | np.ndarray,
    tangent_z: float,
) -> np.ndarray:
    """Return the intensity at (n,) points in the section of a blurred tube of concentration 1.

    ``blur`` starts with the axial and lateral deviations. The disc is taken as vertical chords:
    the blur along each is exact, and Gauss–Legendre quadrature sums them.
    """
    axial, lateral = blur[:2]
    half_lengths = radius * np.cos(_CHORD_ANGLES)[:, None]  # (chords, 1)
    positions = radius * np.sin(_CHORD_ANGLES)[:, None]  # each chord has a twin on the other side
    across = gaussian_density(horizontal - positions, lateral)
    across += gaussian_density(horizontal + positions, lateral)
    if axial:
        vertical_blur = math.sqrt(axial**2 * (1 - tangent_z**2) + lateral**2 * tangent_z**2)
        ends = np.array([vertical + half_lengths, vertical - half_lengths]) / vertical_blur
        # torch's error function is many times as fast as SciPy's.
        upper, lower = torch.from_numpy(ends * 0.5**0.5).erf_().numpy()
        along = (upper - lower) / 2
    else:
        along = 2 * half_lengths
    return (_CHORD_WEIGHTS * half_lengths[:, 0]) @ (across * along)


@dataclass(frozen=True)
class _Window:
    """A sample of the voxels around a short stretch of shaft, none saturated or in a head."""

    centre: np.ndarray
    tangent_z: float
    voxel_um: np.ndarray
    horizontal: np.ndarray
    vertical: np.ndarray
    values: np.ndarray
    background: float
    is_plane: bool

    @classmethod
    def of(
        cls,
        fill: Channel,
        voxel_um: np.ndarray,
        centre: np.ndarray,
        tangent: np.ndarray,
        heads: KDTree,
    ) -> _Window:
        """Draw the sample around one node of a centreline."""
        reach = np.array([1.5 + 2.5 * voxel_um[0], 1.8, 1.8])
        voxels, offsets = fill.voxels_around(centre, reach, voxel_um)
        values = fill.values(voxels)
        horizontal, vertical = _section_coordinates(offsets, tangent)
        is_near = (np.abs(offsets @ tangent) < _WINDOW_UM) & (np.abs(horizontal) < 1.5)
        rows = np.flatnonzero(is_near & np.isfinite(values) & ~fill.saturated(voxels))
        rows = np.random.default_rng(0).permutation(rows)[: 2 * _MAX_FIT_VOXELS]
        is_clear_of_heads = heads.query(centre + offsets[rows], distance_upper_bound=1)[0] > 0.6
        rows = rows[is_clear_of_heads][:_MAX_FIT_VOXELS]
        return cls(
            centre=centre,
            tangent_z=tangent[0],
            voxel_um=voxel_um,
            horizontal=horizontal[rows],
            vertical=vertical[rows],
            values=values[rows],
            background=fill.levels.background,
            is_plane=len(fill.pixels) == 1,
        )

    def fit(self, blur: np.ndarray | None = None, radius: float = 0.5) -> np.ndarray:
        """Fit a blurred tube, and return its concentration, radius, background and two shifts.

        If no ``blur`` is given, its deviations are fitted too, and follow: the axial one, unless
        this is a plane, and the lateral one. ``radius`` is a first guess.
        """
        contrast = max(np.quantile(self.values, 0.99) - self.background, 1e-9)
        values = (self.values - self.background) / contrast

        def residuals(parameters: np.ndarray) -> np.ndarray:
            concentration, radius, background, sideways, upward, *fitted_blur = parameters
            sigmas = [0.0, *fitted_blur][-2:] if blur is None else blur
            horizontal = self.horizontal - sideways
            vertical = self.vertical - upward
            disc = _blurred_disc(horizontal, vertical, radius, sigmas, self.tangent_z)
            return background + concentration * disc - values

        plane_um, pixel_um = self.voxel_um[:2]
        axis = np.zeros(1)
        peak = 2 / 3 if blur is None else _blurred_disc(axis, axis, radius, blur, self.tangent_z)[0]
        starts_and_bounds: list[tuple[float, float, float]] = [
            (min(1 / peak, 100), 0, 200),  # concentration, in units of the contrast
            (radius, 0.1, 2),  # radius
            (0, -0.5, 0.5),  # background, in units of the contrast
            (0, -0.5, 0.5),  # horizontal shift of the axis
            (0, -1, 1),  # vertical shift
        ]
        if blur is None and not self.is_plane:
            starts_and_bounds.append((0.3 + plane_um / 2, plane_um / 3, 3 + plane_um))
        if blur is None:
            starts_and_bounds.append((1.5 * pixel_um, 0.03, 1))
        start, low, high = np.transpose(starts_and_bounds)
        best = optimize.least_squares(
            residuals,
            start,
            bounds=(low, high),
            loss="soft_l1",
            f_scale=0.05,
            ftol=1e-3,
            max_nfev=20,
        ).x
        best[0] *= contrast
        best[2] = self.background + best[2] * contrast
        return best
