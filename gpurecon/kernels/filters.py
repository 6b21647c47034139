"""Filters on (z, y, x) tensors."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import torch

from gpurecon.imaging.intensity import Levels
from gpurecon.kernels.matrices import identity_like, longest_axes, trace

# A voxel is a ridge point if it passes both of these. They are empirical.
_MIN_WEAKER_CURVATURE = 0.05  # across the ridge, as a share of the Hessian's norm
_MAX_RIDGE_OFFSET_VOX = 0.6  # from the voxel's centre to the ridge, along each axis
_PEAKS_AT_ONCE = 1 << 13  # bounds memory


def variance_stabilised(image: torch.Tensor, levels: Levels) -> torch.Tensor:
    """Return the square root of the intensity, in which photon noise is about the same everywhere.

    The intensity is measured from one noise below the background, and the background maps to 0.
    """
    return (image - levels.background + levels.dark).clamp(min=0).sqrt() - levels.dark**0.5


def gaussian_blur(volume: torch.Tensor, sigmas: Sequence[float]) -> torch.Tensor:
    """Blur the last axes with a Gaussian, given one standard deviation in voxels for each.

    The kernel is renormalised at the faces, so a constant volume stays constant.

    Each axis is one matrix product. On tiles that is faster than a convolution, costs the same for
    any width, and is not subject to cuDNN's TF32 rounding.
    """
    first_axis = volume.ndim - len(sigmas)
    for sigma in sigmas:  # each pass blurs the first of those axes and moves it last
        index = torch.arange(volume.shape[first_axis], device=volume.device, dtype=volume.dtype)
        distances = (index[:, None] - index) / max(sigma, 1e-3)  # in standard deviations
        weights = torch.exp(-0.5 * distances.square().clamp(max=60)) * (distances.abs() <= 4)
        volume = volume.movedim(first_axis, -1) @ (weights / weights.sum(0))
    return volume


def ridge_points(volume: torch.Tensor, floor: float) -> tuple[torch.Tensor, torch.Tensor]:
    """Find points on the ridge lines of a smooth volume, where it is above ``floor``.

    Returns their (n, 3) positions to a fraction of a voxel, and (n, 3) measures: the height,
    the weaker curvature across the ridge, and the slope along it.
    """
    voxels = (volume > floor).nonzero()
    height, gradient, curvature = _derivatives_at(volume, voxels)
    norm = curvature.square().sum((1, 2)).sqrt().clamp(min=1e-20)
    curvature = curvature / norm[:, None, None]  # the squares of its eigenvalues now sum to 1
    gradient = gradient / norm[:, None]

    # The ridge runs along the axis of least curvature. Subtracting from a little more than the
    # identity makes that the longest axis of a positive definite matrix.
    shifted, direction = longest_axes(1.001 * identity_like(curvature) - curvature)
    least = 1.001 - shifted
    # The two curvatures across the ridge follow from their sum and the sum of their squares.
    mean = (trace(curvature) - least) / 2
    half_gap = ((1 - least.square()) / 2 - mean.square()).clamp(min=0).sqrt()
    weaker = mean - half_gap
    stronger = mean + half_gap

    # One Newton step across the ridge finds its top. In that plane, the inverse of the curvature C
    # is (trace × identity - C) / determinant.
    slope_along = (gradient * direction).sum(1)
    gradient_across = gradient - direction * slope_along[:, None]
    step = 2 * mean[:, None] * gradient_across - (curvature * gradient_across[:, None]).sum(2)
    step = step / (weaker * stronger).clamp(min=1e-6)[:, None]

    is_ridge = (weaker > _MIN_WEAKER_CURVATURE) & (step.abs().amax(1) <= _MAX_RIDGE_OFFSET_VOX)
    rows = is_ridge.nonzero()[:, 0]
    measures = torch.stack([height, weaker * norm, slope_along.abs() * norm], 1)
    return (voxels + step)[rows], measures[rows]


def _derivatives_at(
    volume: torch.Tensor, voxels: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Return the value (n,), gradient (n, 3) and negated Hessian (n, 3, 3) at (n, 3) ``voxels``.

    They are central differences, with the volume's faces repeated outwards.
    """
    padded = torch.nn.functional.pad(volume[None, None], (1,) * 6, "replicate")[0, 0]
    strides = padded.stride()
    flat = padded.flatten()
    index = sum((voxels[:, axis] + 1) * strides[axis] for axis in range(3))
    value = flat[index]
    ahead = torch.stack([flat[index + stride] for stride in strides], 1)
    behind = torch.stack([flat[index - stride] for stride in strides], 1)
    gradient = (ahead - behind) / 2
    curvature = torch.diag_embed(2 * value[:, None] - ahead - behind)
    for first, second in itertools.combinations(range(3), 2):
        diagonal = strides[first] + strides[second]
        antidiagonal = strides[first] - strides[second]
        mixed = flat[index + antidiagonal] + flat[index - antidiagonal]
        mixed = (mixed - flat[index + diagonal] - flat[index - diagonal]) / 4
        curvature[:, first, second] = curvature[:, second, first] = mixed
    return value, gradient, curvature


def gaussian_peaks(
    points: torch.Tensor, heights: torch.Tensor, shape: Sequence[int], sigma: float
) -> torch.Tensor:
    """Draw a Gaussian of each of (n,) ``heights`` at (n, 3) ``points``, on a grid of ``shape``.

    Where they overlap, the maximum is kept. Each is cut off at about 2 ``sigma`` along each axis.
    """
    offsets = torch.arange(-round(2 * sigma), round(2 * sigma) + 1, device=points.device)
    envelope = points.new_zeros(shape[0] * shape[1] * shape[2])
    chunks = zip(points.split(_PEAKS_AT_ONCE), heights.split(_PEAKS_AT_ONCE), strict=True)
    for centres, amplitudes in chunks:
        # The Gaussian is separable. Each of these six is (points, offsets), for one axis.
        z, y, x = (
            (centres[:, axis, None].round().long() + offsets).clamp(0, size - 1)
            for axis, size in enumerate(shape)
        )
        profile_z, profile_y, profile_x = (
            torch.exp(-0.5 * ((coordinates - centres[:, axis, None]) / sigma).square())
            for axis, coordinates in enumerate((z, y, x))
        )
        # Broadcast to (points, offsets, offsets, offsets).
        index = (z[:, :, None] * shape[1] + y[:, None])[..., None] * shape[2] + x[:, None, None]
        profile_zy = (amplitudes[:, None] * profile_z)[:, :, None] * profile_y[:, None]
        values = profile_zy[..., None] * profile_x[:, None, None]
        envelope.scatter_reduce_(0, index.flatten(), values.flatten(), "amax")
        del values  # before the next chunk allocates its own
    return envelope.reshape(*shape)


def second_derivatives(volume: torch.Tensor) -> torch.Tensor:
    """Return the (3, z, y, x) second differences along each axis, with the faces repeated."""
    slopes = (
        volume.diff(dim=axis, prepend=volume.narrow(axis, 0, 1), append=volume.narrow(axis, -1, 1))
        for axis in range(3)
    )
    return torch.stack([slope.diff(dim=axis) for axis, slope in enumerate(slopes)])


def local_maximum(volume: torch.Tensor, radii: Sequence[int]) -> torch.Tensor:
    """Apply a maximum filter over a box, given one radius for each axis.

    On a boolean mask this is a dilation. The box is cut off at the faces.
    """
    for axis, radius in enumerate(radii):
        size = volume.shape[axis]
        reach = 0  # the radius that is covered so far
        while reach < min(radius, size - 1):  # each pass up to doubles the width
            step = min(reach + 1, radius - reach, size - 1)
            before, after = (volume.narrow(axis, start, size - step) for start in (0, step))
            volume = volume.clone()
            reach += step
            volume.narrow(axis, step, size - step).clamp_(min=before)
            volume.narrow(axis, 0, size - step).clamp_(min=after)
    return volume
