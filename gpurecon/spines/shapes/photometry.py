"""Head volumes from integrated intensity, against the dye's concentration in the shaft.

Blur spreads intensity and loses none, so a head's integrated intensity gives its true volume,
however large it looks. The shaft's concentration comes from fitting a blurred, round tube to its
cross-section. That fit also gives the blur, and leaves saturated voxels out. Lengths are in µm.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special
from scipy.spatial import KDTree

from gpurecon.imaging.intensity import Levels
from gpurecon.spines.detection.shaft import STEP_UM, shaft_tangents
from gpurecon.structures.curves import unit

_WINDOW_UM = 0.8  # one fit takes in this much of a shaft each way
# These four bound the time.
_FIT_SPACING_UM = 2.0  # the least distance between fits
_MAX_FITS = 60  # about this many are made along long shafts
_BLUR_FITS = 10  # at most this many of them also estimate the blur
_MAX_FIT_VOXELS = 900  # in one fit
_POOLED_FITS = 5  # the median of this many nearest fits stands for the shaft at a head
_HEAD_BLURS = 2.5  # a head's intensity falls within this many deviations of its surface
_NECK_BLURS = 1.5  # from this many deviations under a head on, the intensity is its neck's
_QUADRATURE_NODES, _QUADRATURE_WEIGHTS = np.polynomial.legendre.leggauss(14)


@dataclass(frozen=True)
class Photometry:
    """The (z, y, x) deviations of the blur in µm, and each head's volume in µm³; NaN if unknown."""

    blur_um: np.ndarray
    head_volumes: np.ndarray


@dataclass(frozen=True)
class _Stack:
    """A (z, y, x) image, its voxel size, and the value from which it is saturated."""

    pixels: np.ndarray
    voxel_um: np.ndarray
    saturation: float

    def voxels_around(self, centre: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n, 3) offsets from ``centre`` and the (n,) values of the voxels in a box."""
        first = np.ceil((centre - reach) / self.voxel_um).astype(int)
        last = np.floor((centre + reach) / self.voxel_um).astype(int)
        shape = self.pixels.shape
        box = tuple(map(slice, first.clip(0, shape), (last + 1).clip(0, shape)))
        return np.mgrid[box].reshape(3, -1).T * self.voxel_um - centre, self.pixels[box].ravel()


class _Shaft(NamedTuple):
    """The fitted tube at the node of a centreline that is nearest to a head."""

    point: np.ndarray
    tangent: np.ndarray
    concentration: float  # the intensity over the background that it would have without blur
    radius: float
    background: float


def measure_heads(
    pixels: np.ndarray,
    voxel_um: np.ndarray,
    levels: Levels,
    shafts: list[np.ndarray],
    heads: np.ndarray,
) -> Photometry:
    """Measure the blur of a (z, y, x) stack, and the volume of each of its (n, 3) ``heads``.

    The heads and the ``shafts``' centrelines are in µm from the first voxel.
    """
    stack = _Stack(pixels, voxel_um, _saturation_level(pixels, levels))
    nodes = np.concatenate(shafts)
    tangents = shaft_tangents(shafts)
    head_index = KDTree(heads)

    # Sample short stretches along the shafts.
    step = max(round(_FIT_SPACING_UM / STEP_UM), len(nodes) // _MAX_FITS)
    windows = [
        _Window.of(stack, nodes[row], tangents[row], head_index, levels)
        for row in range(step // 2, len(nodes), step)
    ]
    windows = [window for window in windows if len(window.values) > 50]
    if not windows:
        return Photometry(np.full(3, np.nan), np.full(len(heads), np.nan))

    # Estimate the blur from a few of them, and then fit all with that blur fixed.
    stride = math.ceil(len(windows) / _BLUR_FITS)
    axial, lateral = np.median([window.fit(None) for window in windows[::stride]], axis=0)[5:]
    blur = np.array([axial, lateral, lateral])
    fits = np.array([window.fit((axial, lateral)) for window in windows])

    # Measure each head against the fits nearest to it.
    ranks = list(range(1, min(_POOLED_FITS, len(windows)) + 1))
    nearest_fits = KDTree([window.centre for window in windows]).query(heads, ranks)[1]
    nearest_node = KDTree(nodes).query(heads)[1]
    volumes = np.zeros(len(heads))
    for row, node in enumerate(nearest_node):
        concentration, radius, background = np.median(fits[nearest_fits[row], :3], axis=0)
        shaft = _Shaft(nodes[node], tangents[node], concentration, radius, background)
        volumes[row] = _head_volume(stack, head_index.data[row], head_index, blur, shaft)
    return Photometry(blur, volumes)


def _saturation_level(pixels: np.ndarray, levels: Levels) -> float:
    """Return a level just under the maximum if several voxels share it, and else infinity."""
    top = np.nanmax(pixels)
    is_clipped = (pixels >= top - 1e-4 * abs(top)).sum() > 8
    return top - 0.02 * (top - levels.background) if is_clipped else np.inf


def _section_coordinates(offsets: np.ndarray, tangent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the horizontal and vertical coordinates of (n, 3) offsets in a shaft's section.

    The horizontal lies in the image plane, and the vertical is at right angles to it.
    """
    horizontal = unit(np.cross(tangent, (1, 1e-6, 0)))
    return offsets @ horizontal, offsets @ np.cross(tangent, horizontal)


def _gaussian_density(offsets: np.ndarray, sigma: float) -> np.ndarray:
    return np.exp(-0.5 * (offsets / sigma) ** 2) / (2.5066 * sigma)  # 2.5066 is √(2π)


def _blurred_disc(
    horizontal: np.ndarray, vertical: np.ndarray, radius: float, blur: Any, tangent_z: float
) -> np.ndarray:
    """Return the intensity at (n,) points in the section of a blurred tube of concentration 1.

    ``blur`` starts with the axial and lateral deviations. The disc is taken as vertical chords:
    the blur along each is exact, and Gauss–Legendre quadrature sums them.
    """
    axial, lateral = blur[:2]
    vertical_blur = np.sqrt(axial**2 * (1 - tangent_z**2) + lateral**2 * tangent_z**2)
    angles = np.pi / 2 * _QUADRATURE_NODES
    chord_positions = radius * np.sin(angles)
    half_lengths = radius * np.cos(angles)
    upper = special.ndtr((vertical[:, None] + half_lengths) / vertical_blur)  # (n, chords)
    lower = special.ndtr((vertical[:, None] - half_lengths) / vertical_blur)
    across = _gaussian_density(horizontal[:, None] - chord_positions, lateral)
    return (across * (upper - lower)) @ (np.pi / 2 * _QUADRATURE_WEIGHTS * half_lengths)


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

    @classmethod
    def of(
        cls, stack: _Stack, centre: np.ndarray, tangent: np.ndarray, heads: KDTree, levels: Levels
    ) -> _Window:
        """Draw the sample around one node of a centreline."""
        reach = np.array([1.5 + 2.5 * stack.voxel_um[0], 1.8, 1.8])
        offsets, values = stack.voxels_around(centre, reach)
        horizontal, vertical = _section_coordinates(offsets, tangent)
        is_near = (np.abs(offsets @ tangent) < _WINDOW_UM) & (np.abs(horizontal) < 1.5)
        rows = np.flatnonzero(is_near & (values < stack.saturation))
        rows = np.random.default_rng(0).permutation(rows)[: 2 * _MAX_FIT_VOXELS]
        is_clear_of_heads = heads.query(centre + offsets[rows])[0] > 0.6
        rows = rows[is_clear_of_heads][:_MAX_FIT_VOXELS]
        return cls(
            centre=centre,
            tangent_z=tangent[0],
            voxel_um=stack.voxel_um,
            horizontal=horizontal[rows],
            vertical=vertical[rows],
            values=values[rows].astype(float),
            background=levels.background,
        )

    def fit(self, blur: tuple[float, float] | None) -> np.ndarray:
        """Fit a blurred tube, and return its concentration, radius, background and two shifts.

        If no ``blur`` is given, its axial and lateral deviations are fitted too, and follow.
        """
        contrast = max(np.quantile(self.values, 0.99) - self.background, 1e-9)
        values = (self.values - self.background) / contrast

        def residuals(parameters: np.ndarray) -> np.ndarray:
            concentration, radius, background, sideways, upward, *fitted_blur = parameters
            horizontal = self.horizontal - sideways
            vertical = self.vertical - upward
            disc = _blurred_disc(horizontal, vertical, radius, blur or fitted_blur, self.tangent_z)
            return background + concentration * disc - values

        plane_um, pixel_um = self.voxel_um[:2]
        starts_and_bounds = [
            (1.5, 0, 200),  # concentration, in units of the contrast
            (0.5, 0.1, 2),  # radius
            (0, -0.5, 0.5),  # background, in units of the contrast
            (0, -0.5, 0.5),  # horizontal shift of the axis
            (0, -1, 1),  # vertical shift
            (0.3 + plane_um / 2, plane_um / 3, 3 + plane_um),  # axial blur
            (1.5 * pixel_um, 0.03, 1),  # lateral blur
        ]
        start, low, high = np.transpose(starts_and_bounds[:5] if blur else starts_and_bounds)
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


def _head_volume(
    stack: _Stack, head: np.ndarray, heads: KDTree, blur: np.ndarray, shaft: _Shaft
) -> float:
    """Return the volume in µm³ of one head; NaN if it is saturated or has no positive volume.

    The dye is summed beyond a plane across the neck, less the shaft's share and that of the neck
    between the plane and the head.
    """
    offsets, values = _voxels_nearest_to_head(stack, head, heads, blur)
    horizontal, vertical = _section_coordinates(offsets + head - shaft.point, shaft.tangent)
    from_shaft = _blurred_disc(horizontal, vertical, shaft.radius, blur, shaft.tangent[0])
    filled_share = (values - shaft.background) / shaft.concentration - from_shaft
    dye_volumes = filled_share * stack.voxel_um.prod()

    # With much axial blur, a head is told from its shaft better in the plane than in depth.
    outward = unit((head - shaft.point) / blur**2)
    outward_blur = np.linalg.norm(outward * blur)
    to_shaft_surface = (head - shaft.point) @ outward - shaft.radius
    along = offsets @ outward
    pixel_um = stack.voxel_um[1]
    radius = 0.3  # a first guess; each round takes the radius of the volume that it found
    for _ in range(3):
        cut = max(min(radius + _NECK_BLURS * outward_blur, to_shaft_surface), radius / 2)
        above_cut = along + cut
        is_near = np.linalg.norm(offsets / (radius + _HEAD_BLURS * blur), axis=1) < 1.1
        weights = (0.5 + above_cut / pixel_um).clip(0, 1) * is_near
        if not np.all(values[weights > 0.5] < stack.saturation):  # saturated, or missing
            return np.nan
        neck_area = np.nansum(dye_volumes * _gaussian_density(above_cut, pixel_um) * is_near)
        neck_volume = max(neck_area, 0) * max(cut - radius, 0)
        volume = np.nansum(dye_volumes * weights) - neck_volume
        radius = float(np.clip(3 * volume / (4 * np.pi), 0.1**3, 0.7**3) ** (1 / 3))
    return float(volume) if volume > 0 else np.nan


def _voxels_nearest_to_head(
    stack: _Stack, head: np.ndarray, heads: KDTree, blur: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets and values of the voxels around a head that are nearer to no other."""
    offsets, values = stack.voxels_around(head, 0.7 + _HEAD_BLURS * blur)
    head_offsets = heads.data[heads.query_ball_point(head, 4)] - head  # its own is zero
    distances = np.linalg.norm((offsets[:, None] - head_offsets) / np.hypot(blur, 0.15), axis=2)
    is_nearest = ~head_offsets[distances.argmin(1)].any(1)
    return offsets[is_nearest], values[is_nearest]
