"""From the nuclear stain to the shape of each nucleus, tile by tile on a coarse grid."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from skimage.segmentation import watershed

from gpurecon.devices import float_tensor, halving_on_oom
from gpurecon.intensity import Levels, measure_levels, without_voids
from gpurecon.kernels.filters import gaussian_blur, local_maximum, root_of_light
from gpurecon.nuclei.settings import NucleiSettings
from gpurecon.nuclei.shapes import Shape
from gpurecon.nuclei.splitting import split_planes, split_volume
from gpurecon.progress import progress_bar
from gpurecon.tiling import box_origin, read_ahead, sample_blocks, tiles

TILE_VOX = 160
# Lengths are in radii of a typical nucleus.
_MARGIN = 6
_FINE, _MIDDLE, _WIDE = 0.15, 0.3, 0.7
_LEAST_BLUR_VOX = 0.6
_SURROUNDINGS = 1.5
_GROWTH = 0.4
_CORE_SHARE = 0.15
_EDGE_SHARE = 0.4
_NOISES = 4.0
_IN_PLANE = np.pad(ndimage.generate_binary_structure(2, 1)[None], ((1, 1), (0, 0), (0, 0)))


@dataclass(frozen=True)
class Search:
    """What all tiles share: a typical nucleus's ``radii`` and least sizes, in the grid's voxels."""

    radii: np.ndarray
    least_contrast: float
    least_volume: float
    least_depth: float
    settings: NucleiSettings
    device: torch.device


def find_shapes(image: Any, search: Search, progress: bool) -> list[Shape]:
    """All nuclei, in the order of their centres. A tile keeps those whose centre is in its core."""
    levels = measure_levels(image)
    floor = _NOISES * _band_noise(image, levels, search)

    def run(side: int) -> list[Shape]:
        parts = tiles(image.shape, side, int(_MARGIN * search.radii.max()))
        loaded = read_ahead(parts, lambda tile: without_voids(np.asarray(image[tile.outer]), levels))
        shapes = []
        for tile, pixels in progress_bar(loaded, "nuclei", progress, total=len(parts)):
            for shape in _shapes(pixels, levels, floor, search):
                if all(s.start <= c < s.stop for s, c in zip(tile.inner, shape.centre, strict=True)):
                    shapes.append(Shape(shape.origin + box_origin(tile.outer), shape.mask))
        return shapes

    return sorted(halving_on_oom(run, TILE_VOX, 16), key=lambda shape: tuple(shape.centre))


def _blur(volume: torch.Tensor, share: float, radii: np.ndarray) -> torch.Tensor:
    return gaussian_blur(volume, np.hypot(share * radii, _LEAST_BLUR_VOX).tolist())


def _band_noise(image: Any, levels: Levels, search: Search) -> float:
    """What the fine blur leaves of the noise in the root of the light."""
    steps = [np.zeros(1)]
    for block in sample_blocks(image, 64, 4):
        root = root_of_light(torch.from_numpy(without_voids(block, levels)), levels)
        steps.append(root.diff(n=2, dim=-1).abs().flatten().numpy())
    sigmas = np.hypot(_FINE * search.radii, _LEAST_BLUR_VOX)
    return 1.48 * np.median(np.concatenate(steps)) / np.sqrt(6 * np.prod(2 * np.pi**0.5 * sigmas))


def _shapes(pixels: np.ndarray, levels: Levels, floor: float, search: Search) -> Iterator[Shape]:
    radii, settings = search.radii, search.settings
    root = root_of_light(float_tensor(pixels, search.device), levels)
    fine, middle, wide = (_blur(root, share, radii) for share in (_FINE, _MIDDLE, _WIDE))
    ground = -local_maximum(-middle, np.ceil(_SURROUNDINGS * radii).astype(int).tolist())
    # The global step: brighter than the surroundings, by more than noise and a faint nucleus's rim.
    is_core = fine - wide > max(floor, _CORE_SHARE * search.least_contrast)
    stack = torch.stack([fine - ground, middle - wide, is_core.float()])
    light, blob, cores = stack.cpu().numpy()
    if not cores.any():
        return
    mask = ndimage.binary_opening(cores > 0, _IN_PLANE) if radii[1] > 3 else cores > 0
    split = split_volume if settings.split == "volume" else split_planes
    labels = split(_without_holes(mask), blob, radii, settings.neck_share)
    yield from _refined(_worthwhile(labels, light, search), light, search)


def _without_holes(mask: np.ndarray) -> np.ndarray:
    """Nucleoli are dark. The space within a ring of nuclei is larger than they are, and stays."""
    gaps = ndimage.label(~mask, _IN_PLANE)[0]
    return mask | (np.bincount(gaps.ravel()) < 30)[gaps]


def _worthwhile(labels: np.ndarray, light: np.ndarray, search: Search) -> np.ndarray:
    sizes = np.bincount(labels.ravel())
    contrast = np.bincount(labels.ravel(), light.ravel()) / np.maximum(sizes, 1)
    keep = (sizes >= search.least_volume / 2) & (contrast > search.least_contrast)
    return np.where(keep[labels], labels, 0)


def _refined(cores: np.ndarray, light: np.ndarray, search: Search) -> Iterator[Shape]:
    """The local step: each nucleus ends where its own light has fallen off, however dim it is."""
    reach = 2 * np.ceil(_GROWTH * search.radii).astype(int) + 1
    near = ndimage.maximum_filter(cores > 0, reach) & (light > _EDGE_SHARE * search.least_contrast)
    zones = watershed(-light, cores, mask=near | (cores > 0))
    for label, box in enumerate(ndimage.find_objects(zones), 1):
        if box is None:
            continue
        core, values = cores[box] == label, light[box]
        pieces, _ = ndimage.label(
            (zones[box] == label) & (values > _EDGE_SHARE * np.quantile(values[core], 0.75))
        )
        main = 1 + np.bincount(pieces[core], minlength=2)[1:].argmax()
        mask = ndimage.binary_fill_holes(pieces == main)
        if mask.sum() >= search.least_volume and mask.any((1, 2)).sum() >= search.least_depth:
            tight = ndimage.find_objects(mask.view(np.uint8))[0]
            yield Shape(box_origin(box) + box_origin(tight), mask[tight].copy())
