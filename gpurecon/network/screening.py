"""A cheap test that finds a tile's foreground, so that the network can skip the rest.

`inference.outputs_where_needed` calls these in turn, the third only if it may skip supervoxels:

1. `supervoxel_means_and_maxima` halves the tile's resolution.
2. `find_foreground` subtracts a smooth background, and applies a threshold set by the noise.
3. `remove_isolated_specks` drops small spots that are far from all other foreground.

A false positive only costs time, while a false negative loses a neurite, so the test is generous.
The constants are empirical unless their comment derives them.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch.nn import functional

from gpurecon.kernels.filters import local_maximum
from gpurecon.network.supervoxels import max_pool_by_two
from gpurecon.network.winograd import values_per_chunk
from gpurecon.runtime.devices import float_tensor, large_empty

# The foreground threshold, in standard deviations of a window's mean. Normal noise exceeds it in
# one window of 75,000, and a neurite with a contrast of twice the voxel noise reaches about 6.
_THRESHOLD_SIGMAS = 4.2
# A window between these two multiples of the threshold is faint: too bright to be noise, but so dim
# that its neurite may drop below the threshold nearby.
_FAINT_MIN = 1.2
_FAINT_MAX = 2.5
_FAINT_MARGIN_SUPERVOXELS = 3  # the foreground is dilated by this much around a faint window

# The windows' noise is measured at two quantiles that are too low for neurites to affect.
_NOISE_QUANTILES = (0.05, 0.3)
_NOISE_Z_SCORES = (-1.645, -0.524)  # of a normal distribution at those quantiles
_NOISE_SAMPLES = 1 << 15  # about this many windows are sampled
# The measured noise is capped at this multiple of what independent voxels would give.
_MAX_NOISE_INFLATION = 3.0

# The background is estimated in boxes of 16 voxels a side. An opening with a radius of two boxes
# removes whatever is up to four boxes, or 64 voxels, wide.
_BOX_SUPERVOXELS = 8
_OPENING_RADIUS_BOXES = 2
# How far the background may rise above that opening, in units of the voxel noise. More may be a
# soma.
_MAX_SHADING_BUMP = 1.0

# Both are in steps of four voxels.
_SPECK_RADIUS = 2  # foreground within this radius belongs to the same speck
_ISOLATION_RADIUS = 3  # a speck is isolated if there is no further foreground within this radius


def supervoxel_means_and_maxima(
    image: Any, device: torch.device
) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the mean and the maximum of each supervoxel, as two float32 tensors on ``device``.

    ``image`` is a (z, y, x) or (y, x) array or tensor with even sides, and the results are half as
    long on each axis. It is converted to float one slab at a time, to save memory.
    """
    grid_shape = [size // 2 for size in image.shape]
    like = torch.empty(0, device=device)
    means = large_empty(grid_shape, like)
    maxima = large_empty(grid_shape, like)
    voxels_per_layer = 2 * math.prod(image.shape[1:])  # a layer of supervoxels is two planes
    step = max(values_per_chunk(device) // voxels_per_layer, 1)
    for start in range(0, len(means), step):
        sums = slab = float_tensor(image[2 * start : 2 * (start + step)], device)
        for axis in range(image.ndim):  # add the even and the odd voxels along each axis
            sums = torch.add(*sums.unflatten(axis, (-1, 2)).unbind(axis + 1))
        torch.div(sums, 2**image.ndim, out=means[start : start + step])
        maxima[start : start + step] = max_pool_by_two(slab)
    return means, maxima


def find_foreground(means: torch.Tensor, noise: float, min_contrast: float) -> torch.Tensor:
    """Return a mask of the supervoxels that are significantly brighter than the background.

    The test is made on sliding windows of two supervoxels (four voxels) a side, which is about the
    width of a thin neurite. All supervoxels of a window that passes are foreground.

    Parameters
    ----------
    means
        (z, y, x) or (y, x): the mean of each supervoxel. The mask has the same shape.
    noise
        The standard deviation of one voxel's noise, in grey values.
    min_contrast
        A lower limit for the threshold, in grey values above the background. It takes over in an
        image with little or no noise.
    """
    dims = means.ndim
    contrast = means - _estimate_background(means, noise)
    for axis, size in enumerate(means.shape):  # the windows' grid is one shorter on each axis
        contrast = contrast.narrow(axis, 1, size - 1) + contrast.narrow(axis, 0, size - 1)
    contrast /= 2**dims

    baseline, sigma = _window_noise(contrast, noise)
    noise_threshold = _THRESHOLD_SIGMAS * sigma
    threshold = noise_threshold.clamp(min=min_contrast)
    score = contrast.sub_(baseline).div_(threshold)  # 1 at the threshold
    is_foreground = score > 1

    # A faint neurite continues through stretches that fail the test, so its surroundings are kept
    # too. The flank of a bright structure is not faint, and without noise there are no such gaps.
    margin = [_FAINT_MARGIN_SUPERVOXELS] * dims
    is_faint = (score > _FAINT_MIN) & ~local_maximum(score > _FAINT_MAX, margin)
    is_noise_limited = noise_threshold > min_contrast
    is_foreground |= local_maximum(is_faint, margin) & is_noise_limited

    for axis in range(dims):  # back from windows to supervoxels: window i covers i and i + 1
        blank = torch.zeros_like(is_foreground.narrow(axis, 0, 1))
        starts_window = torch.cat([is_foreground, blank], axis)
        ends_window = torch.cat([blank, is_foreground], axis)
        is_foreground = starts_window | ends_window
    return is_foreground


def _window_noise(contrast: torch.Tensor, voxel_noise: float) -> tuple[torch.Tensor, torch.Tensor]:
    """Estimate the mean and the standard deviation of ``contrast`` in windows of pure background.

    A normal distribution is fitted to two low quantiles. Both results are capped, because in a
    crowded tile even those quantiles hold signal.
    """
    odd_step = (contrast.numel() // _NOISE_SAMPLES) | 1
    sample = contrast.flatten()[::odd_step]
    low, high = (sample.kthvalue(math.ceil(q * len(sample))).values for q in _NOISE_QUANTILES)
    z_low, z_high = _NOISE_Z_SCORES
    sigma = (high - low) / (z_high - z_low)
    # Averaging a window's 4 ** dims independent voxels divides their noise by 2 ** dims.
    sigma = sigma.clamp(max=_MAX_NOISE_INFLATION * voxel_noise / 2**contrast.ndim)
    mean = (high - z_high * sigma).minimum(sigma)
    return mean, sigma


def _estimate_background(means: torch.Tensor, noise: float) -> torch.Tensor:
    """Return the smooth background (shading) under the supervoxel ``means``, in their shape.

    It is interpolated between the medians of coarse boxes, each clamped to lie between a
    morphological opening and a little above it. The medians alone would follow a soma. The opening
    alone would cut off each bump in the shading, which would then count as foreground.
    """
    dims = means.ndim
    average_pool = {2: functional.avg_pool2d, 3: functional.avg_pool3d}[dims]
    box_sides = [min(_BOX_SUPERVOXELS, size) for size in means.shape]
    box_means = average_pool(means[None], box_sides, ceil_mode=True)[0]

    # The coarse grids below have one extra box beyond each face, for the interpolation.
    # Shading may keep rising up to a face of the tile, which only the sloped opening follows. It
    # would also follow a soma that the face cuts, so it is kept within one noise of the flat one.
    flat_opening = _opening(box_means, slope=0)
    sloped_opening = _opening(box_means, slope=1)
    opening = sloped_opening.clamp(flat_opening, flat_opening + noise)
    medians = _pad_by_extrapolation(_box_medians(means, box_sides), width=1, slope=1)
    coarse = medians.clamp(opening, opening + _MAX_SHADING_BUMP * noise)

    mode = {2: "bilinear", 3: "trilinear"}[dims]
    fine = functional.interpolate(coarse[None, None], scale_factor=tuple(box_sides), mode=mode)
    inside = (slice(side, side + size) for side, size in zip(box_sides, means.shape, strict=True))
    return fine[0, 0][*inside]


def _opening(box_means: torch.Tensor, slope: float) -> torch.Tensor:
    """Return the grey-scale opening of a grid, with one extra value beyond each face.

    The grid is first extended by `_pad_by_extrapolation` with that ``slope``.
    """
    radii = [_OPENING_RADIUS_BOXES] * box_means.ndim
    width = 2 * _OPENING_RADIUS_BOXES
    eroded = -local_maximum(-_pad_by_extrapolation(box_means, width, slope), radii)
    opened = local_maximum(eroded, radii)
    return opened[(slice(width - 1, 1 - width),) * box_means.ndim]


def _box_medians(values: torch.Tensor, box_sides: list[int]) -> torch.Tensor:
    """Return the median in each box of a grid, from every second value along each axis.

    A last box that would overhang the grid is shifted back into it.
    """
    for axis, side in enumerate(box_sides):
        size = values.shape[axis]
        starts = torch.arange(0, size, side, device=values.device).clamp(max=size - side)
        chosen = starts[:, None] + torch.arange(0, side, 2, device=values.device)
        # This axis splits into (boxes, samples), and the samples' axis moves to the end.
        values = values.index_select(axis, chosen.flatten()).unflatten(axis, chosen.shape)
        values = values.movedim(axis + 1, -1)
    return values.flatten(len(box_sides)).median(-1).values


def _pad_by_extrapolation(values: torch.Tensor, width: int, slope: float) -> torch.Tensor:
    """Extend a grid by ``width`` values beyond each face.

    With a ``slope`` of 0 the face is repeated. With 1, the line through the face and the value two
    steps inside it is continued.
    """
    for axis, size in enumerate(values.shape):
        rows = values.movedim(axis, -1)
        span = min(size - 1, 2)
        steps = slope * torch.arange(1, width + 1, device=values.device) / max(span, 1)
        before, after = (
            rows[..., face, None] + steps * (rows[..., face] - rows[..., inner])[..., None]
            for face, inner in ((0, span), (-1, -1 - span))
        )
        values = torch.cat([before.flip(-1), rows, after], -1).movedim(-1, axis)
    return values


def remove_isolated_specks(is_foreground: torch.Tensor) -> torch.Tensor:
    """Return a mask of supervoxels without the small spots that are far from all other foreground.

    Such a spot is too short to be a neurite, and too far from one to be a piece of it. A spot near
    a face of the tile stays, since it may continue beyond the face.
    """
    dims = is_foreground.ndim
    coarse = max_pool_by_two(is_foreground)  # one value for four voxels a side
    padded = functional.pad(coarse.float(), [1, 1] * dims, value=1)  # outside counts as foreground
    inside = (slice(1, -1),) * dims
    near_count = _box_sums(padded, _SPECK_RADIUS)[inside]
    wider_count = _box_sums(padded, _ISOLATION_RADIUS)[inside]
    has_neighbour = wider_count > near_count  # there is foreground between the two radii
    is_kept = local_maximum(coarse & has_neighbour, [_SPECK_RADIUS] * dims)
    for axis, size in enumerate(is_foreground.shape):  # back to supervoxels
        is_kept = is_kept.repeat_interleave(2, axis).narrow(axis, 0, size)
    return is_foreground & is_kept


def _box_sums(values: torch.Tensor, radius: int) -> torch.Tensor:
    """Return the sum over the box of that ``radius`` around each value of a grid."""
    for size in values.shape:
        index = torch.arange(size, device=values.device)
        band_matrix = ((index[:, None] - index).abs() <= radius).float()
        # Each pass sums along the first axis and moves it last, so the axes end up in order.
        values = values.movedim(0, -1) @ band_matrix
    return values
