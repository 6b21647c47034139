"""What the network marks in a stack: shafts, their axes, spines and heads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from gpurecon.imaging.intensity import Levels
from gpurecon.imaging.scale import Resampling
from gpurecon.imaging.tiler import Tiling, map_tiles
from gpurecon.imaging.tiling import is_constant
from gpurecon.kernels.filters import gaussian_blur, local_maximum
from gpurecon.network.inference import network_outputs
from gpurecon.network.unet import FieldNetwork
from gpurecon.structures.boxes import Tile, box_origin

_PIXELS_UM = (0.075, 0.13)  # the working grid's range; training covered a little more each way
_FINEST_PLANES_UM = 0.2  # closer planes show nothing more
_TILE_VOX = 256  # bounds memory
_MARGIN_VOX = 24  # holds a long spine and its shaft
# The rest were fitted on generated scenes. Where a head's position is uncertain, the network's
# output is low and wide, so it is smoothed before it is thresholded.
_SMOOTHING_UM = 0.12
_MIN_SMOOTHING_VOX = 0.4  # along an axis with coarse voxels
_HEAD_THRESHOLD = 0.155  # a peak of this height is as likely a head as not
_MIN_HEAD_SPACING_UM = (0.5, 0.33, 0.33)  # along z, y and x; closer peaks are one head
_SPINE_REACH_UM = (0.8, 0.5, 0.5)  # from a head's centre to beyond its rim
_MIN_SPINE_PROBABILITY = 0.05  # a faint spine's outline lies no lower
_NEIGHBOURHOOD = np.argwhere(np.ones((3, 3, 3))) - 1


@dataclass(frozen=True)
class SpineMaps:
    """The network's output for a stack, on the working grid.

    Attributes
    ----------
    shaft, spine : (z, y, x) bool
        The masks of the shafts and of the spines.
    axis : (z, y, x) uint8
        From 0 to 255, and highest along the shafts' centrelines.
    heads : (n, 3)
        The centres of the spines' heads, in voxels.
    """

    shaft: np.ndarray
    spine: np.ndarray
    axis: np.ndarray
    heads: np.ndarray


def working_grid(shape: Sequence[int], voxel_um: Sequence[float]) -> Resampling:
    """Return the resampling of a stack to square pixels and planes that the network can read."""
    plane_um = max(voxel_um[0], _FINEST_PLANES_UM)
    pixel_um = np.clip(min(voxel_um[1:]), *_PIXELS_UM)
    return Resampling.by(np.divide([plane_um, pixel_um, pixel_um], voxel_um).tolist(), shape)


def predict_spine_maps(
    pixels: np.ndarray,
    voxel_um: np.ndarray,
    levels: Levels,
    network: FieldNetwork,
    strictness: float,
    progress: bool = False,
) -> SpineMaps:
    """Run the network over a (z, y, x) stack on the working grid, tile by tile, on its own device.

    ``strictness`` multiplies the threshold on the heads.
    """
    device = network.bias.device

    def mark_tile(block: np.ndarray, tile: Tile) -> tuple[np.ndarray, np.ndarray] | None:
        if is_constant(block):
            return None
        maps = {
            name: logits[0].sigmoid()
            for name, logits in network_outputs(network, levels, block, device).items()
        }
        is_shaft, is_spine = _shaft_and_spine_masks(maps["shaft"], maps["spine"], voxel_um)
        layers = torch.stack([is_shaft, is_spine, 255 * maps["axis"]])
        heads = _head_peaks(maps["head"], voxel_um, _HEAD_THRESHOLD * strictness, tile)
        return layers[:, *tile.inner].to(torch.uint8).cpu().numpy(), heads

    layers = np.zeros((3, *pixels.shape), np.uint8)
    heads_by_tile = [np.zeros((0, 3))]
    tiling = Tiling(_TILE_VOX, _MARGIN_VOX, multiple=network.stride)
    for tile, result in map_tiles(mark_tile, pixels, tiling, label="marking", progress=progress):
        if result is not None:
            tile_layers, tile_heads = result
            layers[:, *tile.core] = tile_layers
            heads_by_tile.append(tile_heads + box_origin(tile.outer))
    shaft, spine, axis = layers
    heads = np.concatenate(heads_by_tile)
    return SpineMaps(shaft.view(bool), spine.view(bool), axis, heads[np.lexsort(heads.T[::-1])])


def _shaft_and_spine_masks(
    shaft: torch.Tensor, spine: torch.Tensor, voxel_um: np.ndarray
) -> tuple[torch.Tensor, torch.Tensor]:
    """Turn the probabilities of shaft and spine into two masks that do not overlap.

    An uncertain spine has a low probability all over, so it ends at half of its own maximum.
    """
    is_solid = shaft + spine > 0.5
    is_shaft = is_solid & (shaft > spine)
    strongest = local_maximum(spine, _in_voxels(_SPINE_REACH_UM, voxel_um))
    is_spine = is_solid | (spine > (strongest / 2).clamp(min=_MIN_SPINE_PROBABILITY))
    return is_shaft, is_spine & ~is_shaft


def _in_voxels(lengths_um: Sequence[float], voxel_um: np.ndarray) -> list[int]:
    """Convert (z, y, x) lengths to whole voxels, and to at least one."""
    return np.maximum((lengths_um / voxel_um).round(), 1).astype(int).tolist()


def _head_peaks(
    head_map: torch.Tensor, voxel_um: np.ndarray, threshold: float, tile: Tile
) -> np.ndarray:
    """Return the (n, 3) peaks in a tile's core, in fractional voxels from its outer corner."""
    sigmas = np.maximum(_SMOOTHING_UM / voxel_um, _MIN_SMOOTHING_VOX)
    smooth = gaussian_blur(head_map, sigmas.tolist())
    spacing = _in_voxels(_MIN_HEAD_SPACING_UM, voxel_um)
    is_peak = (smooth == local_maximum(smooth, spacing)) & (smooth > threshold)
    peaks = is_peak[tile.inner].nonzero() + smooth.new_tensor(box_origin(tile.inner)).long()

    # A Gaussian's logarithm is a parabola, so one is fitted through three voxels along each axis.
    neighbours = (peaks[:, None] + peaks.new_tensor(_NEIGHBOURHOOD)).clamp(min=0)  # (n, 27, 3)
    neighbours = torch.minimum(neighbours, peaks.new_tensor(head_map.shape) - 1)
    logs = smooth[*neighbours.movedim(-1, 0)].clamp(min=1e-6).log().reshape(-1, 3, 3, 3)
    lines = torch.stack([logs[:, :, 1, 1], logs[:, 1, :, 1], logs[:, 1, 1]], 1)  # (n, axes, 3)
    before, at, after = lines.unbind(2)
    shift = (after - before) / 2 / (2 * at - before - after).clamp(min=1e-6)
    return (peaks + shift.clamp(-0.5, 0.5)).double().cpu().numpy()
