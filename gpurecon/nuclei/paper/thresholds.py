"""The paper's method: a global threshold, splitting of clumps, and a local threshold."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from scipy import ndimage
from skimage.segmentation import watershed

from gpurecon.imaging.intensity import Levels, robust_deviation
from gpurecon.imaging.missing import filled, find_missing
from gpurecon.kernels.filters import gaussian_blur, local_maximum, variance_stabilised
from gpurecon.nuclei.paper.splitting import split_planes, split_volume
from gpurecon.nuclei.search import Search
from gpurecon.nuclei.shapes import Shape
from gpurecon.runtime.devices import float_tensor
from gpurecon.structures.boxes import box_origin

# Lengths are in radii of a typical nucleus. The shares were fitted.
MARGIN_RADII = 6  # beyond the reach of the filters
_FINE = 0.15  # the blur that removes noise
_MIDDLE = 0.3  # the blur that removes the texture of chromatin
_WIDE = 0.7  # the blur that removes the nucleus itself
_LEAST_BLUR_VOX = 0.6  # against the noise of single voxels
_SURROUNDINGS = 1.5  # how far the local background is sought
_GROWTH = 0.4  # how far a nucleus may reach past its core
_CORE_SHARE = 0.15  # of the least contrast, for a core
_BLOB_SHARE = 0.18  # of a piece's intensity, that its blob response must reach
_AMPLE_BLOB = 0.06  # of the typical intensity: a response that always does
_EDGE_SHARE = 0.53  # of a nucleus's own level, at its outline
_CORE_TEXTURES = 2.5  # a core's least response, in deviations of the background's texture
_PEAK_TEXTURES = 7.0  # the least response at a nucleus's peak, likewise
_LARGEST_HOLE_VOX = 30  # in one plane; smaller holes are filled
_MOST_TEXTURE = 0.025  # of the typical intensity
_IN_PLANE = np.pad(ndimage.generate_binary_structure(2, 1)[None], ((1, 1), (0, 0), (0, 0)))


def _blur(volume: torch.Tensor, share: float, radii: np.ndarray) -> torch.Tensor:
    return gaussian_blur(volume, np.hypot(share * radii, _LEAST_BLUR_VOX).tolist())


def background_textures(
    blocks: Iterable[np.ndarray], levels: Levels, radii: np.ndarray, brightness: float
) -> tuple[float, float]:
    """Measure how much the background alone varies, in the fine and in the middle band.

    Where nuclei are so dense that no background is left, their own contrast bounds the answer.
    """
    bands = [np.zeros((2, 1))]
    for block in blocks:
        stabilised = variance_stabilised(torch.from_numpy(filled(block, levels)), levels)
        blurs = torch.stack([_blur(stabilised, share, radii) for share in (_FINE, _MIDDLE, _WIDE)])
        bands.append((blurs[:2] - blurs[2]).abs().flatten(1)[:, ::3].numpy())
    deviations = [robust_deviation(band, 0.25) for band in np.hstack(bands)]
    fine, middle = np.minimum(deviations, _MOST_TEXTURE * brightness).tolist()
    return fine, middle


def threshold_shapes(pixels: np.ndarray, search: Search, device: torch.device) -> Iterator[Shape]:
    """Yield the shape of each nucleus in a (z, y, x) tile."""
    radii, settings = search.radii, search.settings
    levels, textures = search.levels, search.textures
    stabilised = variance_stabilised(float_tensor(filled(pixels, levels), device), levels)
    fine, middle, wide = (_blur(stabilised, share, radii) for share in (_FINE, _MIDDLE, _WIDE))
    background = -local_maximum(-middle, np.ceil(_SURROUNDINGS * radii).astype(int).tolist())
    # The global step: brighter than the surroundings, by more than noise and a faint nucleus's rim.
    is_core = fine - wide > max(_CORE_TEXTURES * textures[0], _CORE_SHARE * search.least_contrast)
    stack = torch.stack([fine - background, middle - wide, is_core.float()])
    contrast, blob, cores = stack.cpu().numpy()
    missing = find_missing(pixels, levels)
    contrast[missing] = cores[missing] = 0
    if not cores.any():
        return
    mask = ndimage.binary_opening(cores > 0, _IN_PLANE) if radii[1] > 3 else cores > 0
    split = split_volume if settings.split == "volume" else split_planes
    labels = split(_fill_small_holes(mask), blob, radii, settings.neck_share)
    yield from _grow_cores(
        _drop_false_cores(labels, contrast, blob, textures[1], search), contrast, search
    )


def _fill_small_holes(mask: np.ndarray) -> np.ndarray:
    """Fill dark nucleoli. The space within a ring of nuclei is larger, and stays open."""
    gaps = ndimage.label(~mask, _IN_PLANE)[0]
    return mask | (np.bincount(gaps.ravel()) < _LARGEST_HOLE_VOX)[gaps]


def _drop_false_cores(
    labels: np.ndarray, contrast: np.ndarray, blob: np.ndarray, texture: float, search: Search
) -> np.ndarray:
    """Erase the labels of specks, of the background's grain, and of haze, which is no blob."""
    inside = labels > 0
    owners, sizes = labels[inside], np.bincount(labels.ravel())
    mean_contrasts, mean_blobs = (
        np.bincount(owners, v[inside]) / np.maximum(sizes, 1) for v in (contrast, blob)
    )
    peaks = np.zeros(len(sizes), np.float32)
    np.maximum.at(peaks, owners, blob[inside])
    keep = (sizes >= search.least_volume / 2) & (mean_contrasts > search.least_contrast)
    keep &= mean_blobs > np.minimum(_BLOB_SHARE * mean_contrasts, _AMPLE_BLOB * search.brightness)
    return np.where((keep & (peaks > _PEAK_TEXTURES * texture))[labels], labels, 0)


def _grow_cores(cores: np.ndarray, contrast: np.ndarray, search: Search) -> Iterator[Shape]:
    """Apply the local threshold: a nucleus ends at a share of its own level, however dim it is."""
    reach = 2 * np.ceil(_GROWTH * search.radii).astype(int) + 1
    near = ndimage.maximum_filter(cores > 0, reach) & (
        contrast > _EDGE_SHARE * search.least_contrast
    )
    zones = watershed(-contrast, cores, mask=near | (cores > 0))
    for label, box in enumerate(ndimage.find_objects(zones), 1):
        if box is None:
            continue
        core, values = cores[box] == label, contrast[box]
        level = np.quantile(values[core], 0.75)
        pieces, _ = ndimage.label((zones[box] == label) & (values > _EDGE_SHARE * level))
        main = 1 + np.bincount(pieces[core], minlength=2)[1:].argmax()
        mask = ndimage.binary_fill_holes(pieces == main)
        faintness = max(search.brightness / level, 1)  # what is both small and faint is debris
        if (
            mask.sum() >= faintness * search.least_volume
            and mask.any((1, 2)).sum() >= search.least_depth
        ):
            yield Shape.trimmed(box_origin(box), mask)
