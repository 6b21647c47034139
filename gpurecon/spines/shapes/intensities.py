"""Each channel's intensity in a head, in the shaft beside it, and in the background around them.

The regions are chosen once, in the *fill*: the channel in which the spines were found, whose dye
fills the cell. Lengths are in µm.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gpurecon.spines.shapes.channel import Channel
from gpurecon.spines.shapes.resolution import apparent_radii
from gpurecon.spines.shapes.sizes import Head
from gpurecon.structures.curves import norm

_SHAFT_UM = 1.0  # the shaft is measured this far each way from a spine
_LIGHT_BLURS = 2.5  # a structure's light reaches this many deviations beyond its surface
_RING_UM = 0.8  # the width of the ring of background around a head's light
_SECTORS = 12  # of that ring; the median of their means ignores a fibre that crosses it
_MIN_SHAFT_ERRORS = 3.0  # a shaft's mean must be this many standard errors over the background


@dataclass(frozen=True)
class Regions:
    """The (n, 3) voxels in which one spine is measured.

    ``spill`` is the fill's intensity that the shaft casts on each voxel of the ``head``, and
    ``sector`` is the part of the ``ring`` of background in which each of its voxels lies.
    """

    head: np.ndarray
    spill: np.ndarray
    shaft: np.ndarray
    ring: np.ndarray
    sector: np.ndarray


def choose_regions(
    fill: Channel, voxel_um: np.ndarray, heads: list[Head], shafts: list[np.ndarray]
) -> list[Regions]:
    """Return the regions of each head. The centrelines ``shafts`` are kept out of the rings."""
    blur = heads[0].tube.blur
    centres = np.array([head.centre for head in heads])
    radii = np.array([head.radius for head in heads])
    outlines = apparent_radii(radii, blur, voxel_um)  # (n, 3) semi-axes, as are the next
    lights = radii[:, None] + _LIGHT_BLURS * blur
    head_index = KDTree(centres)
    node_index = KDTree(np.concatenate(shafts))

    regions = []
    for head, outline, light in zip(heads, outlines, lights, strict=True):
        near = head_index.query_ball_point(head.centre, 2 * (light.max() + _SHAFT_UM + _RING_UM))

        voxels, offsets = fill.voxels_around(head.centre, outline, voxel_um)
        in_head = voxels[norm(offsets / outline) <= 1]

        # A stubby head's light may cover all of the shaft beside it. Its outline does not.
        in_shaft = _shaft_voxels(fill, voxel_um, head)
        for semi_axes in (lights, outlines):
            is_clear = _is_outside(in_shaft * voxel_um, centres[near], semi_axes[near])
            if is_clear.any():
                in_shaft = in_shaft[is_clear]
                break

        reach = np.array([voxel_um[0] / 2, *(light[1:] + _RING_UM)])
        voxels, offsets = fill.voxels_around(head.centre, reach, voxel_um)
        points = head.centre + offsets
        in_ring = (norm(offsets) < reach[1]) & _is_outside(points, centres[near], lights[near])
        shaft_light = head.tube.radius + _LIGHT_BLURS * blur[1]
        in_ring[in_ring] = np.isinf(
            node_index.query(points[in_ring], distance_upper_bound=shaft_light)[0]
        )
        angles = np.arctan2(*offsets[in_ring, 1:].T)
        sector = np.floor(angles / (2 * np.pi) * _SECTORS).astype(int) % _SECTORS
        spill = head.surround.shaft_light(in_head * voxel_um)
        regions.append(Regions(in_head, spill, in_shaft, voxels[in_ring], sector))
    return regions


def _shaft_voxels(fill: Channel, voxel_um: np.ndarray, head: Head) -> np.ndarray:
    """Return the (n, 3) voxels within the outline of the shaft beside a head."""
    tube = head.tube
    (outline,) = apparent_radii(np.array([tube.radius]), tube.blur, voxel_um)
    reach = outline + _SHAFT_UM * np.abs(tube.tangent)
    voxels, offsets = fill.voxels_around(tube.point, reach, voxel_um)
    along = offsets @ tube.tangent
    across = offsets - along[:, None] * tube.tangent
    return voxels[(np.abs(along) <= _SHAFT_UM) & (norm(across / outline) <= 1)]


def _is_outside(points: np.ndarray, centres: np.ndarray, semi_axes: np.ndarray) -> np.ndarray:
    """Return which of (n, 3) points lie in none of the ellipsoids with (k, 3) centres and axes."""
    scaled = (points.T - centres[:, :, None]) / semi_axes[:, :, None]  # (k, 3, n)
    return np.asarray(((scaled**2).sum(1) > 1).all(0))


def local_background(channel: Channel, regions: Regions) -> float:
    """Return the background around a head, or the whole image's if the ring is all covered."""
    values = channel.values(regions.ring)
    is_imaged = np.isfinite(values)
    sector = regions.sector[is_imaged]
    if not len(sector):
        return channel.levels.background
    counts = np.bincount(sector)
    return float(np.median(np.bincount(sector, values[is_imaged])[counts > 0] / counts[counts > 0]))


def intensities(channel: Channel, regions: Regions) -> dict[str, float | bool]:
    """Return a channel's mean intensities over the local background, and their ratio.

    The ratio is NaN if the shaft does not show in this channel, or if both are saturated.
    """
    background = local_background(channel, regions)
    head = _mean(channel.values(regions.head)) - background
    shaft = _mean(channel.values(regions.shaft)) - background
    head_saturated = bool(channel.saturated(regions.head).any())
    shaft_saturated = bool(channel.saturated(regions.shaft).any())
    has_ratio = shaft > _least_shaft(channel, regions) and not (head_saturated and shaft_saturated)
    return {
        "background": background,
        "head_intensity": head,
        "shaft_intensity": shaft,
        "head_to_shaft": head / shaft if has_ratio else np.nan,
        "head_saturated": head_saturated,
        "shaft_saturated": shaft_saturated,
    }


def enrichment(channel: Channel, fill: Channel, regions: Regions) -> float:
    """Return a channel's concentration in the head over that in the shaft.

    Blur dims a small head alike in all channels, so a channel's ratio to the fill is free of it.
    That ratio is taken over the voxels that are saturated in neither, and in the head without the
    light that the shaft casts on it.
    """
    backgrounds = np.array([local_background(each, regions) for each in (channel, fill)])

    def usable(voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a mask of the usable voxels, and the two channels' sums over them."""
        values = np.column_stack([channel.values(voxels), fill.values(voxels)]) - backgrounds
        is_usable = (
            np.isfinite(values).all(1) & ~channel.saturated(voxels) & ~fill.saturated(voxels)
        )
        return is_usable, values[is_usable].sum(0)

    in_shaft, (shaft, shaft_fill) = usable(regions.shaft)
    in_head, (head, head_fill) = usable(regions.head)
    spill = regions.spill[in_head].sum()
    if shaft <= in_shaft.sum() * _least_shaft(channel, regions) or shaft_fill <= 0:
        return np.nan
    if head_fill <= spill:
        return np.nan
    return float((head * shaft_fill / shaft - spill) / (head_fill - spill))


def _least_shaft(channel: Channel, regions: Regions) -> float:
    """Return the least mean intensity of a shaft that can be told from the background."""
    variance = 1 / max(len(regions.shaft), 1) + 1 / max(len(regions.ring), _SECTORS)
    return float(_MIN_SHAFT_ERRORS * channel.levels.noise * np.sqrt(variance))


def _mean(values: np.ndarray) -> float:
    """Return the mean of the values that are not NaN; NaN if there is none."""
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else np.nan
