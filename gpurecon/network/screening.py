"""The cheap pass that says where in a tile anything stands out from the background."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch.nn import functional

from gpurecon.kernels.filters import local_maximum
from gpurecon.network.supervoxels import cell_maxima
from gpurecon.network.winograd import values_at_once
from gpurecon.runtime.devices import float_tensor, large_empty

_DEVIATIONS = 4.2  # chance passes it at one window in 75,000; a neurite of twice the noise has 6
_SURE, _CLEAR = 1.2, 2.5  # times that: beyond all chance, and bright enough to pass all along
_FAINT_CELLS = 3
_BACKGROUND_CELLS, _BACKGROUND_REACH = 8, 2  # so what is up to 64 voxels wide is no background
_HIGHEST_CREST = 1.0  # noises; what rises further may be a soma
_SPECK_REACH, _LONE_REACH = 2, 3  # in steps of four voxels
_MOST_CORRELATION = 3.0  # how much noisier a window may be than if its voxels were independent
_SAMPLES = 1 << 15
_LOW_QUANTILES, _THEIR_DEVIATIONS = (0.05, 0.3), (-1.645, -0.524)  # which no neurite reaches


def cell_means_and_peaks(image: Any, device: torch.device) -> tuple[torch.Tensor, torch.Tensor]:
    """Of each cell of two voxels a side. The image is converted a slab at a time, never whole."""
    grid = [size // 2 for size in image.shape]
    means, peaks = (large_empty(grid, torch.empty(0, device=device)) for _ in range(2))
    step = max(values_at_once(device) // (2 * math.prod(image.shape[1:])), 1)
    for start in range(0, len(means), step):
        sums = slab = float_tensor(image[2 * start : 2 * (start + step)], device)
        for axis in range(image.ndim):
            sums = torch.add(*sums.unflatten(axis, (-1, 2)).unbind(axis + 1))
        torch.div(sums, 2**image.ndim, out=means[start : start + step])
        peaks[start : start + step] = cell_maxima(slab)
    return means, peaks


def standing_out(cells: torch.Tensor, noise: float, least: float) -> torch.Tensor:
    """From the means of cells of two voxels a side, which are brighter than chance allows.

    The test is on the mean of a window of four voxels a side, which is about a thin neurite's
    width. It must also lie ``least`` above its surroundings.
    """
    dims, heights = cells.ndim, cells - _background(cells, noise)
    for axis, size in enumerate(cells.shape):
        heights = heights.narrow(axis, 1, size - 1) + heights.narrow(axis, 0, size - 1)
    heights /= 2**dims

    sample = heights.flatten()[:: heights.numel() // _SAMPLES | 1]
    low, high = (sample.kthvalue(math.ceil(q * len(sample)))[0] for q in _LOW_QUANTILES)
    deviation = (high - low) / (_THEIR_DEVIATIONS[1] - _THEIR_DEVIATIONS[0])
    deviation = deviation.clamp(max=_MOST_CORRELATION * noise / 2**dims)
    middle = (high - _THEIR_DEVIATIONS[1] * deviation).minimum(deviation)
    heights = heights.sub_(middle).div_((_DEVIATIONS * deviation).clamp(min=least))
    is_bright = heights > 1
    # A neurite that barely passes goes on where it does not.
    is_faint = (heights > _SURE) & ~local_maximum(heights > _CLEAR, [_FAINT_CELLS] * dims)
    is_bright |= local_maximum(is_faint, [_FAINT_CELLS] * dims) & (_DEVIATIONS * deviation > least)
    for axis in range(dims):  # a window is two cells wide
        nothing = torch.zeros_like(is_bright.narrow(axis, 0, 1))
        is_bright = torch.cat([is_bright, nothing], axis) | torch.cat([nothing, is_bright], axis)
    return is_bright


def _background(cells: torch.Tensor, noise: float) -> torch.Tensor:
    """Coarse medians, but never far above an opening, which leaves out whatever is bright.

    The opening alone would also leave out each crest of the shading.
    """
    dims, rim = cells.ndim, 2 * _BACKGROUND_REACH
    pool = {2: functional.avg_pool2d, 3: functional.avg_pool3d}[dims]
    sides = [min(_BACKGROUND_CELLS, size) for size in cells.shape]
    coarse = pool(cells[None], sides, ceil_mode=True)[0]
    reach, kept = [_BACKGROUND_REACH] * dims, (slice(rim - 1, 1 - rim),) * dims
    level, sloped = (
        local_maximum(-local_maximum(-_continued(coarse, rim, slope), reach), reach)[kept]
        for slope in (0, 1)
    )
    # Shading goes on rising to a face; a soma that the face cuts rises far more.
    opened, mode = sloped.clamp(level, level + noise), {2: "bilinear", 3: "trilinear"}[dims]
    ground = _continued(_medians(cells, sides), 1, 1).clamp(opened, opened + _HIGHEST_CREST * noise)
    fine = functional.interpolate(ground[None, None], scale_factor=tuple(sides), mode=mode)[0, 0]
    return fine[*(slice(side, side + size) for side, size in zip(sides, cells.shape, strict=True))]


def _medians(cells: torch.Tensor, sides: list[int]) -> torch.Tensor:
    """Of every other cell in each box with these ``sides``."""
    for axis, side in enumerate(sides):
        size = cells.shape[axis]
        starts = torch.arange(0, size, side, device=cells.device).clamp(max=size - side)
        chosen = starts[:, None] + torch.arange(0, side, 2, device=cells.device)
        cells = cells.index_select(axis, chosen.flatten()).unflatten(axis, chosen.shape)
        cells = cells.movedim(axis + 1, -1)
    return cells.flatten(len(sides)).median(-1).values


def without_lone_specks(is_bright: torch.Tensor) -> torch.Tensor:
    """Less what is too short to be a neurite, and too far from all else to be part of one."""
    grid, kept = cell_maxima(is_bright), (slice(1, -1),) * is_bright.ndim
    # Beyond a face there may be more.
    counts = functional.pad(grid.float(), [1, 1] * grid.ndim, value=1)
    has_company = _box_sums(counts, _LONE_REACH)[kept] > _box_sums(counts, _SPECK_REACH)[kept]
    stays = local_maximum(grid & has_company, [_SPECK_REACH] * grid.ndim)
    for axis, size in enumerate(is_bright.shape):
        stays = stays.repeat_interleave(2, axis).narrow(axis, 0, size)
    return is_bright & stays


def _box_sums(values: torch.Tensor, reach: int) -> torch.Tensor:
    for size in values.shape:
        steps = torch.arange(size, device=values.device)
        values = values.movedim(0, -1) @ ((steps[:, None] - steps).abs() <= reach).float()
    return values


def _continued(values: torch.Tensor, rim: int, slope: float) -> torch.Tensor:
    """With a ``rim`` all round, in which each face goes on with a share of its slope."""
    for axis, size in enumerate(values.shape):
        rows, span = values.movedim(axis, -1), min(size - 1, 2)
        steps = slope * torch.arange(1, rim + 1, device=values.device) / max(span, 1)
        first, last = (
            rows[..., edge, None] + steps * (rows[..., edge] - rows[..., inner])[..., None]
            for edge, inner in ((0, span), (-1, -1 - span))
        )
        values = torch.cat([first.flip(-1), rows, last], -1).movedim(-1, axis)
    return values
