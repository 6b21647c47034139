"""Choosing the working grid, from nuclei sampled all over the image."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from gpurecon.imaging.intensity import Levels, levels_of_blocks
from gpurecon.imaging.missing import imaged_part
from gpurecon.imaging.scale import Resampling, if_worthwhile
from gpurecon.imaging.tiler import Tiling, map_tiles
from gpurecon.imaging.tiling import sample_blocks
from gpurecon.network.unet import FieldNetwork
from gpurecon.nuclei.blobs import typical_nucleus
from gpurecon.nuclei.learned.detection import network_shapes
from gpurecon.nuclei.learned.sizes import SizeEstimate, estimate_size, gives_size
from gpurecon.nuclei.measuring import labelled_masks
from gpurecon.nuclei.paper.thresholds import background_textures
from gpurecon.nuclei.search import Search
from gpurecon.nuclei.settings import NucleiSettings
from gpurecon.nuclei.shapes import PLANE_DEPTH_VOX, Shape
from gpurecon.structures.boxes import Tile, box_origin

WORKING_RADIUS_VOX = 5.0  # the middle of the sizes that the network for stacks has seen most
PLANE_WORKING_RADIUS_VOX = 7.0  # likewise for planes, which can afford finer outlines
_BINNED_RADIUS_VOX = 4.5  # the threshold method bins while a nucleus stays this large
_SAMPLE_VOX = 80  # the side of a sampled block: room for several nuclei
_SIZE_SAMPLE_VOX = 64  # the same for the first estimate, which needs no whole nuclei
_PLANE_SAMPLE_VOX = 256  # the same for both in a plane
_SAMPLES = 8  # blocks; bounds the time
_ROUNDS = 3  # each corrects a size that was up to about twice too large or too small
_CUT_WEIGHT = 0.05  # of a nucleus that a face cuts: it matters only if none is whole
_SCALE_TOLERANCE = 0.12  # on a log scale: a smaller change of scale would change no nucleus
_ROUGH_TOLERANCE = 0.7  # on a log scale: the network's estimates hold within twice its scale
_COARSE_FACTOR = 4  # of a second view, in which very large nuclei fit into the network's field
_LEAST_COARSE_SIDE_VOX = 16  # a smaller view shows too little
_COARSE_COVERAGE = 2  # that view is believed if it shows so many times as much nucleus
_DIMMER_SHARE = 0.25  # of the nuclei's contrast: the gaps in packed tissue dim it by about that


def working_scale(radii: np.ndarray, is_plane: bool = False) -> np.ndarray:
    """Return how many image voxels go to a working voxel along z, y and x.

    Nuclei of those ``radii`` shrink to the size that the network knows best. No axis is enlarged.
    """
    usual = PLANE_WORKING_RADIUS_VOX if is_plane else WORKING_RADIUS_VOX
    return np.array([if_worthwhile(radius / usual) for radius in radii.tolist()])


def typical_radii(shapes: Sequence[Shape], extents: Sequence[Sequence[int]]) -> np.ndarray:
    """Return the median (z, y, x) radii of shapes, each found in a block of its ``extents``.

    Shapes that a face cuts have little weight, least of all along the axis that is cut. Larger
    shapes weigh more, so that debris does not set the median.
    """
    radii = np.array([shape.radii for shape in shapes])
    origins = np.array([shape.origin for shape in shapes])
    ends = origins + [shape.mask.shape for shape in shapes]
    is_cut = ((origins == 0) | (ends == extents)) & np.greater(extents, 1)
    weights = radii[:, 1:].prod(1, keepdims=True) * np.where(is_cut.any(1)[:, None], _CUT_WEIGHT, 1)
    weights = weights * np.where(is_cut, _CUT_WEIGHT, 1)
    z, y, x = np.quantile(radii, 0.5, axis=0, weights=weights, method="inverted_cdf")
    if all(extent[0] == 1 for extent in extents):
        # A disc's variance is a quarter of its squared radius, and a ball's is a fifth.
        return np.array([PLANE_DEPTH_VOX, *[np.sqrt(4 / 5 * y * x)] * 2])
    return np.array([z, *[np.sqrt(y * x)] * 2])


def calibrate(
    image: Any,
    voxel_um: np.ndarray,
    network: FieldNetwork | None,
    settings: NucleiSettings,
    device: torch.device,
) -> Search:
    """Measure a typical nucleus in a (z, y, x) image, and choose the working grid for it.

    The network estimates the size, and then outlines the nuclei of some samples to measure it
    exactly. Blobs give the estimate if there is no network, or if it gives none. The brightness is
    0 if no nucleus is seen.
    """
    is_plane = image.shape[0] == 1
    image = imaged_part(image)  # a nucleus that padding cuts must count as cut
    given = settings.diameter / 2 / voxel_um[1:].mean()
    radii, blob = None, None
    if network is not None and gives_size(network):
        radii = _estimate_radii(image, given, network, device)
    if radii is None:
        blob = typical_nucleus(image, given, device)
        radii = blob.radii if blob else np.full(3, given or WORKING_RADIUS_VOX)
    if is_plane:
        radii[0] = PLANE_DEPTH_VOX

    def first_search(radii: np.ndarray, scale: np.ndarray) -> tuple[Search, list[np.ndarray]]:
        grid, blocks, levels = _sample(image, scale, _SAMPLE_VOX)
        size = voxel_um * grid.factors
        return Search(scale, size, levels, radii / scale, 0.0, settings, is_plane=is_plane), blocks

    if network is None:
        search, blocks = first_search(radii, np.maximum(radii // _BINNED_RADIUS_VOX, 1))
        brightness = blob.brightness if blob else 0.0
        textures = background_textures(blocks, search.levels, search.radii, brightness)
        return replace(search, brightness=brightness, textures=textures)
    for _ in range(_ROUNDS):
        search, blocks = first_search(radii, working_scale(radii, is_plane))
        search = _measure_on_samples(search, blocks, network, device)
        radii = search.radii * search.scale
        radii[1:] = given or radii[1:]
        if _log_distance(working_scale(radii, is_plane), search.scale) < _SCALE_TOLERANCE:
            break
    return replace(search, radii=radii / search.scale)


def calibrate_on_labels(
    image: Any, labels: Any, voxel_um: np.ndarray, settings: NucleiSettings
) -> Search:
    """Do what `calibrate` does, for an image whose nuclei the user's ``labels`` outline."""
    is_plane = image.shape[0] == 1
    side = _PLANE_SAMPLE_VOX if is_plane else _SAMPLE_VOX
    found = [
        (Shape(box_origin(box), mask), block.shape)
        for block in sample_blocks(labels, side, _SAMPLES)
        for _, box, mask in labelled_masks(block)
    ]
    radii = np.full(3, WORKING_RADIUS_VOX)
    if is_plane:
        radii[0] = PLANE_DEPTH_VOX
    if found:
        radii = typical_radii(*zip(*found, strict=True))
    if settings.diameter:
        radii[1:] = settings.diameter / 2 / voxel_um[1:].mean()
    scale = working_scale(radii, is_plane)  # the markers' masks are then as for found nuclei
    grid, _, levels = _sample(image, scale, _SAMPLE_VOX)
    size = voxel_um * grid.factors
    return Search(scale, size, levels, radii / scale, 0.0, settings, is_plane=is_plane)


def _sample(
    image: Any, scale: np.ndarray, side: int
) -> tuple[Resampling, list[np.ndarray], Levels]:
    """Return the grid at a scale, blocks from all over it, and their grey levels."""
    grid = Resampling.by(scale.tolist(), image.shape)
    side = _PLANE_SAMPLE_VOX if image.shape[0] == 1 else side
    blocks = list(sample_blocks(grid(image), side, _SAMPLES))
    return grid, blocks, levels_of_blocks(blocks) if blocks else Levels(0.0, 0.0)


def _log_distance(scale: np.ndarray, other: np.ndarray) -> float:
    return float(np.abs(np.log(scale / other)).max())


def _estimate_radii(
    image: Any, given: float, network: FieldNetwork, device: torch.device
) -> np.ndarray | None:
    """Return the network's estimate of the (z, y, x) radii, or None if it sees no nucleus.

    It looks again at the scale that an estimate calls for, until the two agree. A ``given`` radius
    in the plane, unless it is 0, is kept.
    """
    is_plane = network.dims == 2

    def estimate_at(scale: np.ndarray) -> SizeEstimate | None:
        grid, blocks, levels = _sample(image, scale, _SIZE_SAMPLE_VOX)
        if (estimate := estimate_size(blocks, levels, network, device)) is None:
            return None
        radii = estimate.radii * grid.factors
        radii[1:] = given or np.sqrt(radii[1:].prod())
        return replace(estimate, radii=radii)

    scale = working_scale(np.array([0, given, given]), is_plane)
    estimate = estimate_at(scale)
    if not given and min(image.shape[1:]) >= _COARSE_FACTOR * _LEAST_COARSE_SIDE_VOX:
        # Within a very large nucleus the network sees nothing, or takes chromatin for nuclei.
        coarse_scale = np.array([1, _COARSE_FACTOR, _COARSE_FACTOR])
        coarse = estimate_at(coarse_scale)
        if coarse and (not estimate or coarse.coverage > _COARSE_COVERAGE * estimate.coverage):
            scale, estimate = coarse_scale, coarse
    if estimate is None:
        return None
    for _ in range(_ROUNDS):
        wanted = working_scale(estimate.radii, is_plane)
        if _log_distance(wanted, scale) < _ROUGH_TOLERANCE:
            break
        scale, estimate = wanted, estimate_at(wanted) or estimate
    return estimate.radii


def _measure_on_samples(
    search: Search, blocks: list[np.ndarray], network: FieldNetwork, device: torch.device
) -> Search:
    """Return ``search`` with the size and brightness of the nuclei in ``blocks``, if any."""
    # The first size may be far too large, so it must not decide what is too small.
    generous = replace(search, settings=NucleiSettings(min_volume_share=0.02))

    def work(pixels: np.ndarray, tile: Tile) -> list[tuple[Shape, float, float, Sequence[int]]]:
        return [
            (shape, contrast, pixels[shape.box][shape.mask].mean(), pixels.shape)
            for shape, contrast in network_shapes(pixels, network, generous, device)
        ]

    tiled = (map_tiles(work, block, Tiling(max(block.shape), 0), label="size") for block in blocks)
    nuclei = [nucleus for tiles in tiled for _, in_tile in tiles for nucleus in in_tile]
    if not nuclei:
        return search
    shapes, contrasts, intensities, extents = zip(*nuclei, strict=True)
    volumes = [shape.mask.sum() for shape in shapes]  # as weights, so that specks matter little
    brightness, intensity = (
        float(np.quantile(values, 0.5, weights=volumes, method="inverted_cdf"))
        for values in (contrasts, intensities)
    )
    return replace(
        search,
        radii=typical_radii(shapes, extents),
        brightness=brightness,
        tissue_level=intensity - _DIMMER_SHARE * brightness**2,
    )
