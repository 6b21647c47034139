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

_PIXELS_UM = (0.075, 0.13)  # the working grid's; the network has seen a little more either way
_FINEST_PLANES_UM = 0.2  # closer planes show nothing more
_TILE_VOX, _MARGIN_VOX = 256, 24  # the margin holds a long spine and its shaft
# Fitted on generated scenes. Where the network is unsure of a head's place, its mark is low and
# wide, so marks are smoothed before they are held against the bar.
_SMOOTHING_UM, _SMOOTHING_PLANES = 0.12, 0.4
_HEAD_BAR = 0.155  # a peak of this height is as likely a head as not
_LEAST_APART_UM = (0.5, 0.33, 0.33)  # closer peaks are one head
_SPINE_REACH_UM, _LEAST_SPINE = (0.8, 0.5, 0.5), 0.05  # from a head's centre to beyond its rim
_AROUND = np.argwhere(np.ones((3, 3, 3))) - 1


@dataclass(frozen=True)
class Marks:
    """(z, y, x) ``shaft`` and ``spine`` booleans; the ``axis`` in 0 to 255; (n, 3) ``heads``.

    All are in voxels of the working grid.
    """

    shaft: np.ndarray
    spine: np.ndarray
    axis: np.ndarray
    heads: np.ndarray


def working_grid(shape: Sequence[int], voxel_um: Sequence[float]) -> Resampling:
    plane, *pixel = voxel_um
    wanted = [max(plane, _FINEST_PLANES_UM), *[np.clip(min(pixel), *_PIXELS_UM)] * 2]
    return Resampling.by(np.divide(wanted, voxel_um).tolist(), shape)


def mark_stack(
    pixels: np.ndarray,
    size: np.ndarray,
    levels: Levels,
    network: FieldNetwork,
    strictness: float,
    progress: bool = False,
) -> Marks:
    """On the network's device. ``size`` is a voxel's, in µm."""
    device = network.bias.device

    def work(block: np.ndarray, tile: Tile) -> tuple[np.ndarray, np.ndarray] | None:
        if is_constant(block):
            return None
        maps = {
            n: m[0].sigmoid() for n, m in network_outputs(network, levels, block, device).items()
        }
        stacked = torch.stack([*_outlines(maps["shaft"], maps["spine"], size), 255 * maps["axis"]])
        heads = _peaks(maps["head"], size, _HEAD_BAR * strictness, tile)
        return stacked[:, *tile.inner].to(torch.uint8).cpu().numpy(), heads

    whole, found = np.zeros((3, *pixels.shape), np.uint8), [np.zeros((0, 3))]
    tiling = Tiling(_TILE_VOX, _MARGIN_VOX, multiple=network.stride)
    for tile, result in map_tiles(work, pixels, tiling, label="marking", progress=progress):
        if result is not None:
            whole[:, *tile.core] = result[0]
            found.append(result[1] + box_origin(tile.outer))
    heads = np.concatenate(found)
    return Marks(
        whole[0].view(bool), whole[1].view(bool), whole[2], heads[np.lexsort(heads.T[::-1])]
    )


def _outlines(
    shaft: torch.Tensor, spine: torch.Tensor, size: np.ndarray
) -> tuple[torch.Tensor, torch.Tensor]:
    """A doubtful spine is faint all over, so it ends where its own mark has halved."""
    is_solid = shaft + spine > 0.5
    is_shaft = is_solid & (shaft > spine)
    strongest = local_maximum(spine, _in_voxels(_SPINE_REACH_UM, size))
    is_spine = is_solid | (spine > (strongest / 2).clamp(min=_LEAST_SPINE))
    return is_shaft, is_spine & ~is_shaft


def _in_voxels(lengths_um: Sequence[float], size: np.ndarray) -> list[int]:
    return np.maximum((lengths_um / size).round(), 1).astype(int).tolist()


def _peaks(marks: torch.Tensor, size: np.ndarray, least: float, tile: Tile) -> np.ndarray:
    """Those in the tile's core, to a fraction of a voxel."""
    smooth = gaussian_blur(marks, np.maximum(_SMOOTHING_UM / size, _SMOOTHING_PLANES).tolist())
    apart = _in_voxels(_LEAST_APART_UM, size)
    is_peak = (smooth == local_maximum(smooth, apart)) & (smooth > least)
    peaks = is_peak[tile.inner].nonzero() + smooth.new_tensor(box_origin(tile.inner)).long()
    steps = peaks.new_tensor(_AROUND)
    around = torch.minimum((peaks[:, None] + steps).clamp(min=0), peaks.new_tensor(marks.shape) - 1)
    logs = smooth[*around.movedim(-1, 0)].clamp(min=1e-6).log().reshape(-1, 3, 3, 3)
    lines = torch.stack([logs[:, :, 1, 1], logs[:, 1, :, 1], logs[:, 1, 1]], 1)
    before, at, after = lines.unbind(2)  # a Gaussian's logarithm is a parabola
    shift = (after - before) / 2 / (2 * at - before - after).clamp(min=1e-6)
    return (peaks + shift.clamp(-0.5, 0.5)).double().cpu().numpy()
