"""Showing a single plane, or a projection, to the network for stacks.

The network gets the stack that a microscope would record if the plane's structures lay in focus:
above and below it they are dimmer and more blurred, the haze stays, and each plane has noise of its
own. Copies of the plane would not do, since they turn each head into a rod, and the noise too.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy import ndimage

from gpurecon.imaging.intensity import Levels
from gpurecon.imaging.missing import filled, find_missing
from gpurecon.imaging.tiler import Tiling, map_tiles
from gpurecon.imaging.tiling import is_constant
from gpurecon.network.inference import Outputs
from gpurecon.network.unet import FieldNetwork
from gpurecon.spines.detection.marks import (
    MARGIN_VOX,
    SpineMaps,
    marks_of_probabilities,
    stitch_marks,
)
from gpurecon.spines.detection.masked_inference import Probabilities, probabilities
from gpurecon.structures.boxes import Tile

_TILE_PX = 512  # bounds memory
_PLANES = 8  # the network's stride
_FOCAL_PLANE = 3
# Both are usual for planes 1 µm apart, and were chosen on planes of generated and real stacks.
_AXIAL_BLUR_PLANES = 0.7
_DEFOCUS_UM = 0.15  # the further blur in the next plane
_HAZE_UM = 2.0  # what is wider than any head counts as haze
_LOCAL_UM = 0.3  # the haze and the noise are averaged over about a head's radius
_MEDIAN_PX = 5  # the noise is what a median filter of this side takes away
_MIRRORINGS: tuple[tuple[int, ...], ...] = ((), (1,), (2,), (1, 2))  # the axes that are reversed


def predict_plane_maps(
    pixels: np.ndarray,
    voxel_um: np.ndarray,
    levels: Levels,
    network: FieldNetwork,
    strictness: float,
    progress: bool,
    seed: int,
) -> SpineMaps:
    """Do what `predict_spine_maps` does, for a (1, y, x) plane. ``seed`` fixes the added noise."""

    def mark_tile(block: np.ndarray, tile: Tile) -> list[tuple[Tile, SpineMaps]]:
        if is_constant(block):
            return []
        maps = _plane_probabilities(block, voxel_um[1], levels, network, seed)
        return marks_of_probabilities(Probabilities.dense(maps), voxel_um, strictness, tile)

    tiling = Tiling(_TILE_PX, MARGIN_VOX, multiple=network.stride)
    results = map_tiles(mark_tile, pixels, tiling, label="marking", progress=progress)
    return stitch_marks((part for _, parts in results for part in parts), pixels.shape)


def _plane_probabilities(
    plane: np.ndarray, pixel_um: float, levels: Levels, network: FieldNetwork, seed: int
) -> Outputs:
    """Return the (1, y, x) outputs in focus, as their mean over the plane's four mirror images."""
    pixels = filled(plane, levels)[0]
    stack = _defocused(pixels, pixel_um)
    deviations = _local_noise(pixels, pixel_um, levels)[None]
    draws = np.random.default_rng(seed).standard_normal(stack.shape, np.float32)
    draws[_FOCAL_PLANE] = 0  # it has its own noise
    everywhere = np.ones([-(-side // 2) for side in stack.shape], bool)
    focus = (slice(_FOCAL_PLANE, _FOCAL_PLANE + 1), *(slice(0, side) for side in plane.shape[1:]))
    views = []
    for axes in _MIRRORINGS:
        mirrored = np.flip(stack, axes) + np.flip(deviations, axes) * draws
        outputs = probabilities(network, levels, mirrored, everywhere)
        views.append({name: each.flip(axes) for name, each in outputs.within(focus).items()})
    is_imaged = torch.from_numpy(~find_missing(plane, levels)).to(network.bias.device)
    return {
        name: torch.stack([view[name] for view in views]).mean(0) * is_imaged for name in views[0]
    }


def _defocused(plane: np.ndarray, pixel_um: float) -> np.ndarray:
    """Return a (z, y, x) stack in which the structures of a (y, x) plane fade into its haze."""
    smooth = ndimage.gaussian_filter(plane, _DEFOCUS_UM / pixel_um)
    opened = ndimage.grey_opening(smooth, 2 * round(_HAZE_UM / 2 / pixel_um) + 1)
    haze = ndimage.gaussian_filter(opened, _LOCAL_UM / pixel_um)
    layers = [
        np.exp(-0.5 * (distance / _AXIAL_BLUR_PLANES) ** 2)
        * ndimage.gaussian_filter(plane - haze, _DEFOCUS_UM * distance**0.5 / pixel_um)
        for distance in np.abs(np.arange(_PLANES) - _FOCAL_PLANE)
    ]
    return np.array(layers, np.float32) + haze


def _local_noise(plane: np.ndarray, pixel_um: float, levels: Levels) -> np.ndarray:
    """Return the deviation of a (y, x) plane's noise at each pixel. It grows with the intensity."""
    squares = (plane - ndimage.median_filter(plane, _MEDIAN_PX)) ** 2
    return np.sqrt(ndimage.gaussian_filter(squares, _LOCAL_UM / pixel_um)).clip(levels.noise)
