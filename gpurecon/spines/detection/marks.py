"""What the network marks in a stack: shafts, their axes, spines and heads."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage

from gpurecon.imaging.intensity import Levels
from gpurecon.imaging.scale import Resampling
from gpurecon.imaging.tiler import Tiling, map_tiles
from gpurecon.imaging.tiling import is_constant, tiles
from gpurecon.kernels.filters import gaussian_blur, local_maximum
from gpurecon.network.unet import FieldNetwork
from gpurecon.spines.detection.masked_inference import Probabilities
from gpurecon.spines.detection.mirrors import mean_over_mirrors
from gpurecon.spines.detection.surroundings import supervoxels_within
from gpurecon.structures.boxes import Tile, box_origin, box_shape, moved_box

_PIXELS_UM = (0.075, 0.13)  # the working grid's range; training covered a little more each way
_FINEST_PLANES_UM = 0.2  # closer planes show nothing more
_TILE_VOX = 256  # bounds memory
_PART_VOX = 64  # on the CPU, marks are sought in parts of a tile that are at most this wide
MARGIN_VOX = 24  # holds a long spine and its shaft
# The rest were fitted on generated scenes. Where a head's position is uncertain, the network's
# output is low and wide, so it is smoothed before it is thresholded.
_SMOOTHING_UM = 0.12
_MIN_SMOOTHING_VOX = 0.4  # along an axis with coarse voxels
_HEAD_THRESHOLD = 0.2  # a peak of this height is as likely a head as not
_HEAD_THRESHOLD_IN_PLANE = 0.33  # likewise for the network for planes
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
    *,
    within: np.ndarray | None = None,
) -> SpineMaps:
    """Run the network over a stack or a plane on the working grid, tile by tile, on its own device.

    ``strictness`` multiplies the threshold on the heads. ``within`` is the mask that
    `near_possible_shafts` returns; the rest of the stack may then be skipped.
    """
    threshold = strictness * (_HEAD_THRESHOLD_IN_PLANE if network.dims == 2 else _HEAD_THRESHOLD)

    def mark_tile(block: np.ndarray, tile: Tile) -> list[tuple[Tile, SpineMaps]]:
        is_skipped = within is not None and not supervoxels_within(within, tile.core).any()
        if is_skipped or is_constant(block):
            return []
        is_needed = None if within is None else supervoxels_within(within, tile.outer)
        maps = mean_over_mirrors(network, levels, block, is_needed)
        return _marks_of_probabilities(maps, voxel_um, threshold, tile)

    # A shallow stack gets wider tiles, of which less is margin.
    side = max(_TILE_VOX, math.isqrt(_TILE_VOX**3 // len(pixels)))
    tiling = Tiling(side, MARGIN_VOX, multiple=network.stride)
    results = map_tiles(mark_tile, pixels, tiling, label="marking", progress=progress)
    return _stitch_marks((part for _, parts in results for part in parts), pixels.shape)


def _stitch_marks(parts: Iterable[tuple[Tile, SpineMaps]], shape: Sequence[int]) -> SpineMaps:
    """Assemble the marks of an image from those in the cores of its tiles."""
    shaft, spine = np.zeros((2, *shape), bool)
    axis = np.zeros(shape, np.uint8)
    heads_by_tile = [np.zeros((0, 3))]
    for tile, marks in parts:
        shaft[tile.core] = marks.shaft
        spine[tile.core] = marks.spine
        axis[tile.core] = marks.axis
        heads_by_tile.append(marks.heads)
    heads = np.concatenate(heads_by_tile)
    return SpineMaps(shaft, spine, axis, heads[np.lexsort(heads.T[::-1])])


def _marks_of_probabilities(
    outputs: Probabilities, voxel_um: np.ndarray, threshold: float, tile: Tile
) -> list[tuple[Tile, SpineMaps]]:
    """Turn the network's outputs in a tile into marks, in parts of its core.

    ``threshold`` is the least height of a head's peak. The rest of the core holds nothing. The
    heads count from the corner of the whole image.
    """
    is_marked = outputs.is_marked
    results = []
    for part in [tile] if is_marked is None else _marked_parts(is_marked, voxel_um, tile):
        maps = outputs.within(moved_box(part.outer, -box_origin(tile.outer)))
        is_shaft, is_spine = _shaft_and_spine_masks(maps["shaft"], maps["spine"], voxel_um)
        layers = torch.stack([is_shaft, is_spine, (255 * maps["axis"]).to(torch.uint8)])
        shaft, spine, axis = layers[:, *part.inner].cpu().numpy()
        heads = _head_peaks(maps["head"], voxel_um, threshold, part)
        heads += box_origin(part.outer)
        results.append((part, SpineMaps(shaft.view(bool), spine.view(bool), axis, heads)))
    return results


def _marked_parts(is_marked: np.ndarray, voxel_um: np.ndarray, tile: Tile) -> list[Tile]:
    """Return small tiles that cover the marked supervoxels in a tile's core."""
    sigmas = np.maximum(_SMOOTHING_UM / voxel_um, _MIN_SMOOTHING_VOX)
    peak_reach = np.floor(4 * sigmas).astype(int) + _in_voxels(_MIN_HEAD_SPACING_UM, voxel_um)
    margin = np.maximum(peak_reach, _in_voxels(_SPINE_REACH_UM, voxel_um)).tolist()
    corner = box_origin(tile.outer)
    parts = []
    for piece in tiles(box_shape(tile.core), _PART_VOX, 0, multiple=2):
        box = moved_box(piece.core, box_origin(tile.inner))
        marked = is_marked[*(slice(span.start // 2, -(-span.stop // 2)) for span in box)]
        for found in ndimage.find_objects(marked.view(np.uint8)):  # none, or one box
            core = tuple(
                slice(span.start + 2 * own.start, min(span.start + 2 * own.stop, span.stop))
                for span, own in zip(box, found, strict=True)
            )
            outer = Tile.around(core, margin, box_shape(tile.outer)).outer
            parts.append(Tile(moved_box(core, corner), moved_box(outer, corner)))
    return parts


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
