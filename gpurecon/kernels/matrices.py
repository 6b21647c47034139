"""Batches of small symmetric matrices."""

from __future__ import annotations

import itertools

import torch

_JACOBI_SWEEPS = 5  # enough for double precision in 3 × 3
_SQUARINGS = 7  # to the 128th power, in which the longest axis rules


def outer(vectors: torch.Tensor) -> torch.Tensor:
    return vectors[:, :, None] * vectors[:, None, :]


def trace(matrices: torch.Tensor) -> torch.Tensor:
    return matrices.diagonal(dim1=1, dim2=2).sum(1)


def identity_like(matrices: torch.Tensor) -> torch.Tensor:
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def longest_axes(matrices: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The largest eigenvalue (g,) and its unit eigenvector (g, d) of positive definite matrices.

    Found by repeated squaring, which needs no wait and gives the same sign on every device.
    """
    power = matrices
    for _ in range(_SQUARINGS):
        power = power / trace(power)[:, None, None]
        power = power @ power
    column = power.diagonal(dim1=1, dim2=2).argmax(1)
    axes = torch.take_along_dim(power, column[:, None, None], 2)[:, :, 0]
    axes = axes / axes.norm(dim=1, keepdim=True)
    return (outer(axes) * matrices).sum((1, 2)), axes


def eigen(matrices: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Rising eigenvalues (g, d) and eigenvectors in columns (g, d, d), for d up to 3.

    By Jacobi's rotations, which take singular input, and neither a wait nor cuSOLVER's workspace.
    """
    identity = identity_like(matrices)
    vectors, planes = identity.expand_as(matrices), []
    for p, q in itertools.combinations(range(len(identity)), 2):
        turning = identity[p, :, None] * identity[q] - identity[q, :, None] * identity[p]
        planes.append((p, q, turning, -turning @ turning))
    for p, q, turning, within in planes * _JACOBI_SWEEPS:
        slopes = matrices[:, p, q] / (matrices[:, q, q] - matrices[:, p, p])
        angles = (2 * slopes).atan().nan_to_num(0)[:, None, None] / 2
        rotations = identity - within + angles.cos() * within + angles.sin() * turning
        matrices, vectors = rotations.mT @ matrices @ rotations, vectors @ rotations
    values, order = matrices.diagonal(dim1=1, dim2=2).sort(stable=True)
    return values, vectors.take_along_dim(order[:, None], 2)


def inverse_cholesky(matrices: torch.Tensor) -> torch.Tensor:
    """Lower triangular W with Wᵀ W the inverse of each positive definite matrix. Never waits."""
    factor = torch.linalg.cholesky_ex(matrices).L
    identity = identity_like(matrices).expand_as(matrices)
    return torch.linalg.solve_triangular(factor, identity, upper=False)
