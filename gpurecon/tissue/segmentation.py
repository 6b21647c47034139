"""The mask of all neurons, tile by tile."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import ndimage

from gpurecon.errors import InputError
from gpurecon.imaging.intensity import measure_levels
from gpurecon.imaging.missing import find_missing
from gpurecon.imaging.preparation import Preparation
from gpurecon.imaging.tiler import Tiling, map_tiles
from gpurecon.imaging.tiling import is_constant
from gpurecon.io.atomic import PathLike
from gpurecon.io.config import load_settings
from gpurecon.io.images import open_volume
from gpurecon.kernels.filters import local_maximum
from gpurecon.runtime.devices import Device, host_array, resolve_device
from gpurecon.structures.boxes import Tile, box_origin
from gpurecon.structures.volume import LazyArray, Volume
from gpurecon.structures.voxels import Voxels
from gpurecon.tissue.classes import VoxelClasses, fit_classes
from gpurecon.tissue.settings import SegmentSettings

__all__ = ["Segmentation", "segment_mask"]

_TILE_VOX = 224  # bounds memory
_MARGIN_VOX = 32  # beyond the reach of the blurs and of a hole
_LARGEST_HOLE_VOX = 22  # less than the margin, so that every tile sees the same holes
_EDGE_BLUR_VOX = 0.8  # that of the Sobel filters of SENPAI's program
_PEAK_REACH_VOX = 2  # fitted: from a thin neurite's edge to its middle


@dataclass(frozen=True)
class Segmentation:
    """The voxels of all neurons, and for each its ``brightness`` and its K-means class.

    ``classes`` describes the classes at each scale; ``voxel_class`` is that of the first, from 1.
    """

    voxels: Voxels
    brightness: np.ndarray
    voxel_class: np.ndarray
    classes: Sequence[VoxelClasses]

    @property
    def mask(self) -> LazyArray:
        """(z, y, x) booleans, made when indexed."""
        return self.voxels.as_array(np.ones(len(self.voxels), bool))

    def class_table(self) -> pd.DataFrame:
        """Each class's mean features, in units of their spread, and whether it counts as neuron."""
        rows = [
            (model.scale, number + 1, *centre, model.is_neuron[number])
            for model in self.classes
            for number, centre in enumerate(model.centres)
        ]
        return pd.DataFrame(
            rows, columns=["scale", "class", "intensity", "d2z", "d2y", "d2x", "neuron"]
        )


def segment_mask(
    image: Any,
    *,
    mask: Any = None,
    polarity: str = "auto",
    settings: SegmentSettings | PathLike | None = None,
    channel: int | None = None,
    voxel_size: Sequence[float] | None = None,
    device: Device = "auto",
    seed: int = 0,
    progress: bool = False,
) -> Segmentation:
    """SENPAI's first step. Memory follows the tile and the neurons' voxels, not the image.

    With the ``mask`` of an earlier run, only the brightness under it is read.

    Parameters
    ----------
    image, mask, polarity, settings, channel, voxel_size, device, seed, progress
        As for `gpurecon.segment`.

    Returns
    -------
    A `Segmentation`.

    References
    ----------
    SENPAI: Cauzzo et al. 2024, Nature Communications.
    """
    volume, chosen = open_volume(image, voxel_size), load_settings(SegmentSettings, settings)
    volume.require_stack()
    device = resolve_device(device, like=volume.data)
    pixels = host_array(volume.channel(channel))
    pixels = Preparation.of(pixels, polarity, volume.name).for_edges()(pixels)
    given = None if mask is None else matching(open_volume(mask), volume)
    levels = measure_levels(pixels)
    try:
        sample = pixels if given is None else np.zeros((1, 1, 1))
        classes = fit_classes(sample, levels, volume.flatness, chosen, device=device, seed=seed)
    except InputError as error:
        raise InputError(f"{volume.name}: {error}") from None

    work = partial(_segment_tile, given, volume.shape, classes, chosen, device)
    tiling = Tiling(_TILE_VOX, _MARGIN_VOX, least=_MARGIN_VOX)
    found = [
        part for _, part in map_tiles(work, pixels, tiling, label="segmenting", progress=progress)
    ]
    keys, brightness, kinds = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(keys, kind="stable")
    return Segmentation(Voxels(volume.shape, keys[order]), brightness[order], kinds[order], classes)


def matching(labels: Volume, volume: Volume) -> Any:
    """The one channel of a mask or label image, which must have the shape of ``volume``."""
    if tuple(labels.data.shape) != (1, *volume.shape):
        raise InputError(
            f"{labels.name}: has shape {tuple(labels.data.shape)} as c, z, y, x, but the image has "
            f"{(1, *volume.shape)}; draw it on the same stack"
        )
    return host_array(labels.channel())


def _segment_tile(
    given: Any,
    shape: tuple[int, ...],
    classes: Sequence[VoxelClasses],
    settings: SegmentSettings,
    device: torch.device,
    pixels: np.ndarray,
    tile: Tile,
) -> list[np.ndarray]:
    """Flat indices, brightness and class of the mask's voxels in the tile's core."""
    first = classes[0]
    if given is None and is_constant(pixels):
        return [np.zeros(0, kind) for kind in (np.int64, np.float32, np.uint8)]
    light = first.above_background(pixels, device)
    smooth, labels = first.blurred(light, _EDGE_BLUR_VOX), [c.classify(light) for c in classes]
    if given is None:
        mask = _select(smooth, labels, classes, settings.edge_share)
        mask = _cleaned(mask & ~find_missing(pixels, first.levels), settings)
    else:
        mask = np.asarray(given[tile.outer]) > 0
    points = np.argwhere(mask[tile.inner])
    keys = np.ravel_multi_index(tuple((points + box_origin(tile.core)).T), shape)
    return [keys, *(v[tile.inner].cpu().numpy()[tuple(points.T)] for v in (smooth, labels[0]))]


def _select(
    smooth: torch.Tensor, labels: list[torch.Tensor], classes: Sequence[VoxelClasses], share: float
) -> np.ndarray:
    mask = torch.zeros_like(smooth, dtype=torch.bool)
    for label, model in zip(labels, classes, strict=True):
        mask |= torch.from_numpy(np.append(False, model.is_neuron)).to(smooth.device)[label.int()]
    if share:
        depth = round(_PEAK_REACH_VOX * min(classes[0].flatness, 2))
        mask &= smooth >= share * local_maximum(smooth, (depth, _PEAK_REACH_VOX, _PEAK_REACH_VOX))
    return mask.cpu().numpy()


def _cleaned(mask: np.ndarray, settings: SegmentSettings) -> np.ndarray:
    """With holes filled and specks dropped."""
    if not mask.any():
        return mask
    gaps, _ = ndimage.label(~mask)
    for number, box in enumerate(ndimage.find_objects(gaps), 1):
        spans = zip(box, mask.shape, strict=True)
        if all(
            0 < s.start < s.stop < size and s.stop - s.start <= _LARGEST_HOLE_VOX
            for s, size in spans
        ):
            mask[box] |= gaps[box] == number
    pieces = ndimage.label(mask, np.ones((3, 3, 3)))[0][mask]
    mask[mask] = np.bincount(pieces)[pieces] >= settings.min_speck_voxels
    return mask
