"""Choosing the working grid, from nuclei sampled all over the stack."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from gpurecon.imaging.intensity import Levels, levels_of_blocks
from gpurecon.imaging.scale import Resampling, if_worthwhile
from gpurecon.imaging.tiler import Tiling, map_tiles
from gpurecon.imaging.tiling import sample_blocks
from gpurecon.network.unet import FieldNetwork
from gpurecon.nuclei.detection import network_shapes
from gpurecon.nuclei.paper.thresholds import background_textures
from gpurecon.nuclei.search import Search
from gpurecon.nuclei.settings import NucleiSettings
from gpurecon.nuclei.shapes import Shape
from gpurecon.nuclei.size import typical_nucleus
from gpurecon.structures.boxes import Tile

_WORKING_RADIUS_VOX = 5.0  # the middle of the sizes that the network has seen most
_BINNED_RADIUS_VOX = 4.5  # the threshold method bins while a nucleus stays this large
_SAMPLE_VOX = 80  # the side of a sampled block: room for several nuclei
_SAMPLES = 8  # blocks; bounds the time
_ROUNDS = 3  # each corrects a size that was up to about twice too large or too small
_CUT_WEIGHT = 0.05  # of a nucleus that a face cuts: it matters only if none is whole
_SCALE_TOLERANCE = 0.12  # on a log scale: a smaller change of scale would change no nucleus


def working_scale(radii: np.ndarray) -> np.ndarray:
    """Return how many image voxels go to a working voxel along z, y and x.

    Nuclei of those ``radii`` shrink to the size that the network knows best. No axis is enlarged.
    """
    return np.array([if_worthwhile(radius / _WORKING_RADIUS_VOX) for radius in radii.tolist()])


def typical_radii(shapes: Sequence[Shape], extents: Sequence[Sequence[int]]) -> np.ndarray:
    """Return the median (z, y, x) radii of shapes, each found in a block of its ``extents``.

    Shapes that a face cuts have little weight, least of all along the axis that is cut. Larger
    shapes weigh more, so that debris does not set the median.
    """
    radii, sides = np.array([s.radii for s in shapes]), np.array([s.mask.shape for s in shapes])
    origins = np.array([shape.origin for shape in shapes])
    is_cut = (origins == 0) | (origins + sides == extents)
    weights = radii[:, 1:].prod(1, keepdims=True) * np.where(is_cut.any(1)[:, None], _CUT_WEIGHT, 1)
    weights = weights * np.where(is_cut, _CUT_WEIGHT, 1)
    z, y, x = np.quantile(radii, 0.5, axis=0, weights=weights, method="inverted_cdf")
    return np.array([z, *[np.sqrt(y * x)] * 2])


def calibrate(
    image: Any,
    voxel_um: np.ndarray,
    network: FieldNetwork | None,
    settings: NucleiSettings,
    device: torch.device,
) -> Search:
    """Measure a typical nucleus, and choose the working grid for it.

    Blobs give a first size. The ``network``, if there is one, then measures the size on samples. If
    no blob rises above the noise, the brightness is 0.
    """
    given = settings.diameter / 2 / voxel_um[1:].mean()
    blob = typical_nucleus(image, given, device)
    radii = blob.radii if blob else np.full(3, given or _WORKING_RADIUS_VOX)

    def sampled(scale: np.ndarray) -> tuple[Search, list[np.ndarray]]:
        grid = Resampling.by(scale.tolist(), image.shape)
        blocks = list(sample_blocks(grid(image), _SAMPLE_VOX, _SAMPLES))
        levels = levels_of_blocks(blocks) if blocks else Levels(0.0, 0.0)
        size = voxel_um * grid.factors
        return Search(scale, size, levels, radii / scale, 0.0, settings), blocks

    if network is None:
        search, blocks = sampled(np.maximum(radii // _BINNED_RADIUS_VOX, 1))
        brightness = blob.brightness if blob else 0.0
        textures = background_textures(blocks, search.levels, search.radii, brightness)
        return replace(search, brightness=brightness, textures=textures)
    for _ in range(_ROUNDS):
        search, blocks = sampled(working_scale(radii))
        search = _measure_on_samples(search, blocks, network, device)
        radii = search.radii * search.scale
        radii[1:] = given or radii[1:]
        if np.abs(np.log(working_scale(radii) / search.scale)).max() < _SCALE_TOLERANCE:
            break
    return replace(search, radii=radii / search.scale)


def _measure_on_samples(
    search: Search, blocks: list[np.ndarray], network: FieldNetwork, device: torch.device
) -> Search:
    """Return ``search`` with the size and brightness of the nuclei in ``blocks``, if any."""
    # The first size may be far too large, so it must not decide what is too small.
    generous = replace(search, settings=NucleiSettings(min_volume_share=0.02))

    def work(pixels: np.ndarray, tile: Tile) -> list[tuple[Shape, float, Sequence[int]]]:
        return [(*each, pixels.shape) for each in network_shapes(pixels, network, generous, device)]

    tiled = (map_tiles(work, block, Tiling(_SAMPLE_VOX, 0), label="size") for block in blocks)
    found = [each for tiles in tiled for _, part in tiles for each in part]
    if not found:
        return search
    shapes, contrasts, extents = zip(*found, strict=True)
    volumes = [shape.mask.sum() for shape in shapes]  # as weights, so that specks count for little
    brightness = float(np.quantile(contrasts, 0.5, weights=volumes, method="inverted_cdf"))
    return replace(search, radii=typical_radii(shapes, extents), brightness=brightness)
