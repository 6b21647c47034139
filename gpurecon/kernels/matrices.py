"""Batches of small symmetric matrices."""

from __future__ import annotations

import torch

_EIGH_BATCH = 16_000  # cuSOLVER rejects much larger batches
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
    """Rising eigenvalues (g, d) and eigenvectors in columns (g, d, d); singular input is fine."""
    scale = trace(matrices).abs().clamp(min=1e-300)[:, None]
    shifted = matrices / scale[:, :, None] + identity_like(matrices)
    parts = [torch.linalg.eigh(part) for part in shifted.split(_EIGH_BATCH)]
    values, vectors = (torch.cat(column) for column in zip(*parts, strict=True))
    return (values - 1) * scale, vectors


def inverse_cholesky(matrices: torch.Tensor) -> torch.Tensor:
    """Lower triangular W with Wᵀ W the inverse of each positive definite matrix. Never waits."""
    factor = torch.linalg.cholesky_ex(matrices).L
    identity = identity_like(matrices).expand_as(matrices)
    return torch.linalg.solve_triangular(factor, identity, upper=False)
