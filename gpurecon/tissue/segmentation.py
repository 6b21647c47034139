"""The mask of all neurons, tile by tile."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import ndimage

from gpurecon.blocks.noise import is_surely_smooth_noise, looks_like_smooth_noise
from gpurecon.blocks.stored import is_large, is_sparse, nonzero_tiles, shared_box, stored_tiles
from gpurecon.errors import InputError
from gpurecon.imaging.intensity import measure_levels
from gpurecon.imaging.missing import find_missing
from gpurecon.imaging.preparation import Preparation
from gpurecon.imaging.tiler import Tiling, map_tiles
from gpurecon.imaging.tiling import is_constant, read_ahead
from gpurecon.io.atomic import PathLike
from gpurecon.io.config import load_settings
from gpurecon.io.images import open_volume
from gpurecon.kernels.filters import local_maximum
from gpurecon.runtime.devices import Device, host_array, resolve_device
from gpurecon.runtime.limits import check_anisotropy
from gpurecon.runtime.progress import progress_bar, progress_stage
from gpurecon.structures.boxes import Occupancy, Tile, box_origin, grid_shape, moved_box
from gpurecon.structures.volume import LazyArray, Volume
from gpurecon.structures.voxels import Voxels
from gpurecon.tissue.classes import VoxelClasses, fit_classes
from gpurecon.tissue.settings import SegmentSettings

__all__ = ["Segmentation", "segment_mask"]

logger = logging.getLogger(__name__)

_TILE_VOX = 224  # bounds memory
_MARGIN_VOX = 32  # beyond the reach of the blurs and of a hole
_LARGEST_HOLE_VOX = 22  # less than the margin, so that every tile sees the same holes
_EDGE_BLUR_VOX = 0.8  # that of the Sobel filters of SENPAI's program
_PEAK_REACH_VOX = 2  # fitted: from a thin neurite's edge to its middle
_TILING = Tiling(_TILE_VOX, _MARGIN_VOX, least=_MARGIN_VOX)
_NO_VOXELS = [np.zeros(0, dtype) for dtype in (np.int64, np.float32, np.uint8)]
_CHUNK_VOX = 128  # in which the mask tells where it has voxels; that of the stores that we write


@dataclass(frozen=True)
class Segmentation:
    """The voxels of all neurons, and for each its ``brightness`` and its K-means class.

    ``brightness`` is the slightly blurred intensity above the background. ``classes`` describes the
    classes at each scale, and ``voxel_class`` is the class at the first scale, counted from 1.
    """

    voxels: Voxels
    brightness: np.ndarray
    voxel_class: np.ndarray
    classes: Sequence[VoxelClasses]

    @property
    def mask(self) -> LazyArray:
        """The (z, y, x) boolean mask, which is computed when it is indexed."""
        return self.painted(np.ones(len(self.voxels), bool))

    def painted(self, values: np.ndarray) -> LazyArray:
        """Return a lazy (z, y, x) image with (n,) ``values`` in the mask's voxels, and else 0."""
        return replace(self.voxels.as_array(values), occupancy=self._chunks_with_voxels)

    def _chunks_with_voxels(self) -> Occupancy:
        grid = grid_shape(self.voxels.shape, _CHUNK_VOX)
        chunks = np.unique(np.ravel_multi_index(tuple(self.voxels.points.T // _CHUNK_VOX), grid))
        return Occupancy((_CHUNK_VOX,) * 3, np.column_stack(np.unravel_index(chunks, grid)))

    def class_table(self) -> pd.DataFrame:
        """List each class's mean features, in units of their spread, and whether it is neuron."""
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
    """Find the voxels of all neurons in a stack, which is SENPAI's first step.

    Memory follows the tile and the neurons' voxels, not the image. With the ``mask`` of an earlier
    run, only the brightness under it is read.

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
    volume = open_volume(image, voxel_size)
    config = load_settings(SegmentSettings, settings)
    volume.require_stack()
    check_anisotropy(volume.name, volume.full_voxel_size)
    device = resolve_device(device, like=volume.data)
    pixels = host_array(volume.channel(channel))
    given_mask = None if mask is None else matching_channel(open_volume(mask), volume)

    # Fit the classes once for the whole image. A given mask needs none, so a blank stands in.
    with progress_stage("sampling", progress and is_large(volume)):
        pixels = Preparation.of(pixels, polarity, volume.name).ignoring_faint_padding()(pixels)
        levels = measure_levels(pixels)
        try:
            sample = pixels if given_mask is None else np.zeros((1, 1, 1))
            classes = fit_classes(sample, levels, volume.flatness, config, device=device, seed=seed)
        except InputError as error:
            raise InputError(f"{volume.name}: {error}") from None
        is_noise = (
            given_mask is None and config.background_noises > 0 and looks_like_smooth_noise(pixels)
        )
    if is_noise:
        logger.warning(
            "%s: cannot be told from smoothed noise, so its mask is not to be trusted; if it does "
            "show neurons, set background_noises = 0 in [segment]",
            volume.name,
        )

    # Segment each tile, and gather the voxels in the order of their flat indices.
    segment_tile = partial(
        _segment_tile, given_mask, volume.shape, classes, config, is_noise, device
    )
    if is_sparse(pixels if given_mask is None else given_mask):
        stored = (
            stored_tiles(pixels, _TILE_VOX, _MARGIN_VOX)
            if given_mask is None
            else nonzero_tiles(given_mask, _TILE_VOX, _MARGIN_VOX)
        )
        by_tile = [_NO_VOXELS, *_map_chosen_tiles(segment_tile, pixels, stored, progress)]
    else:
        tiles = map_tiles(segment_tile, pixels, _TILING, label="segmenting", progress=progress)
        by_tile = [columns for _, columns in tiles]
    keys, brightness, voxel_class = map(np.concatenate, zip(*by_tile, strict=True))
    order = np.argsort(keys, kind="stable")
    voxels = Voxels(volume.shape, keys[order])
    return Segmentation(voxels, brightness[order], voxel_class[order], classes)


def matching_channel(labels: Volume, volume: Volume) -> Any:
    """Return the one channel of a mask or label image, which must have the shape of ``volume``."""
    if tuple(labels.data.shape) != (1, *volume.shape):
        raise InputError(
            f"{labels.name}: has shape {tuple(labels.data.shape)} as c, z, y, x, but the image has "
            f"{(1, *volume.shape)}; draw it on the same stack"
        )
    return host_array(labels.channel())


def _map_chosen_tiles(
    work: Callable[[np.ndarray, Tile], list[np.ndarray]],
    image: Any,
    chosen: list[Tile],
    progress: bool,
) -> Iterator[list[np.ndarray]]:
    """Yield what `map_tiles` would for these tiles, each in pieces if the device is full."""

    def work_within(tile: Tile, pixels: np.ndarray, piece: Tile) -> list[np.ndarray]:
        corner = box_origin(tile.outer)
        core = shared_box(moved_box(piece.core, corner), tile.core)
        return (
            _NO_VOXELS if core is None else work(pixels, Tile(core, moved_box(piece.outer, corner)))
        )

    loaded = read_ahead(chosen, lambda tile: np.asarray(image[tile.outer]))
    for tile, pixels in progress_bar(loaded, "segmenting", progress, total=len(chosen)):
        whole = replace(_TILING, side=max(pixels.shape))
        pieces = map_tiles(partial(work_within, tile), pixels, whole, label="segmenting a tile")
        yield from (columns for _, columns in pieces)


def _segment_tile(
    given_mask: Any,
    shape: tuple[int, ...],
    classes: Sequence[VoxelClasses],
    settings: SegmentSettings,
    is_noise: bool,
    device: torch.device,
    pixels: np.ndarray,
    tile: Tile,
) -> list[np.ndarray]:
    """Return the flat index, brightness and class of each of the mask's voxels in a tile's core.

    ``is_noise`` says that the whole image looks like smooth noise.
    """
    first_scale = classes[0]
    if given_mask is None and (
        is_constant(pixels) or (is_noise and is_surely_smooth_noise(pixels))
    ):
        return _NO_VOXELS
    intensity = first_scale.above_background(pixels, device)
    smooth = first_scale.blurred(intensity, _EDGE_BLUR_VOX)
    labels = [model.classify(intensity) for model in classes]
    if given_mask is None:
        mask = _mask_of_neuron_classes(smooth, labels, classes, settings.edge_share)
        mask = mask & ~find_missing(pixels, first_scale.levels)
        mask = _fill_holes_and_drop_specks(mask, settings.min_speck_voxels)
    else:
        mask = np.asarray(given_mask[tile.outer]) > 0
    points = np.argwhere(mask[tile.inner])
    keys = np.ravel_multi_index(tuple((points + box_origin(tile.core)).T), shape)
    brightness = smooth[tile.inner].cpu().numpy()[tuple(points.T)]
    voxel_class = labels[0][tile.inner].cpu().numpy()[tuple(points.T)]
    return [keys, brightness, voxel_class]


def _mask_of_neuron_classes(
    smooth: torch.Tensor,
    labels: list[torch.Tensor],
    classes: Sequence[VoxelClasses],
    edge_share: float,
) -> np.ndarray:
    """Mark the voxels that are neuron at any scale, and reach ``edge_share`` of the nearby peak."""
    mask = torch.zeros_like(smooth, dtype=torch.bool)
    for label, model in zip(labels, classes, strict=True):
        is_neuron = np.append(False, model.is_neuron)  # label 0 is the background
        mask |= torch.from_numpy(is_neuron).to(smooth.device)[label.int()]
    if edge_share:
        planes = round(_PEAK_REACH_VOX * min(classes[0].flatness, 2))
        peak = local_maximum(smooth, (planes, _PEAK_REACH_VOX, _PEAK_REACH_VOX))
        mask &= smooth >= edge_share * peak
    return mask.cpu().numpy()


def _fill_holes_and_drop_specks(mask: np.ndarray, min_speck_voxels: int) -> np.ndarray:
    """Fill the small enclosed holes of a mask and remove its small pieces, in place."""
    if not mask.any():
        return mask
    gaps, _ = ndimage.label(~mask)
    for number, box in enumerate(ndimage.find_objects(gaps), 1):
        is_small_hole = all(
            0 < span.start < span.stop < size and span.stop - span.start <= _LARGEST_HOLE_VOX
            for span, size in zip(box, mask.shape, strict=True)
        )
        if is_small_hole:
            mask[box] |= gaps[box] == number
    piece = ndimage.label(mask, np.ones((3, 3, 3)))[0][mask]
    mask[mask] = np.bincount(piece)[piece] >= min_speck_voxels
    return mask
