"""Linear algebra on batches of g small symmetric matrices, without synchronising a GPU."""

from __future__ import annotations

import itertools

import torch

_JACOBI_SWEEPS = 5  # enough for double precision in 3 × 3
_SQUARINGS = 7  # gives the 128th power, in which the largest eigenvalue dominates


def outer(vectors: torch.Tensor) -> torch.Tensor:
    """Return the (g, d, d) outer product of each of (g, d) vectors with itself."""
    return vectors[:, :, None] * vectors[:, None, :]


def trace(matrices: torch.Tensor) -> torch.Tensor:
    """Return the (g,) sums of the diagonals."""
    return matrices.diagonal(dim1=1, dim2=2).sum(1)


def identity_like(matrices: torch.Tensor) -> torch.Tensor:
    """Return one (d, d) identity, where d is the last axis of ``matrices``, of their type."""
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def longest_axes(matrices: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the largest eigenvalues (g,) and unit eigenvectors (g, d) of positive definite input.

    They are found by repeated squaring, which gives the same sign on every device.
    """
    power = matrices
    for _ in range(_SQUARINGS):
        power = power / trace(power)[:, None, None]
        power = power @ power
    # Each column is now a multiple of the eigenvector. The largest is the most accurate.
    column = power.diagonal(dim1=1, dim2=2).argmax(1)
    axes = torch.take_along_dim(power, column[:, None, None], 2)[:, :, 0]
    axes = axes / axes.norm(dim=1, keepdim=True)
    return (outer(axes) * matrices).sum((1, 2)), axes


def eigen(matrices: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return ascending eigenvalues (g, d) and eigenvectors in columns (g, d, d), for d up to 3.

    It uses Jacobi rotations, which accept singular input and need no cuSOLVER workspace.
    """
    identity = identity_like(matrices)
    vectors = identity.expand_as(matrices)
    # For each plane of two axes p and q: the generator of its rotations, and the projector onto it.
    planes = []
    for p, q in itertools.combinations(range(len(identity)), 2):
        generator = identity[p, :, None] * identity[q] - identity[q, :, None] * identity[p]
        planes.append((p, q, generator, -generator @ generator))
    for p, q, generator, projector in planes * _JACOBI_SWEEPS:
        # Rotate by the angle that makes the element (p, q) zero.
        ratios = matrices[:, p, q] / (matrices[:, q, q] - matrices[:, p, p])
        angles = (2 * ratios).atan().nan_to_num(0)[:, None, None] / 2
        rotations = identity - projector + angles.cos() * projector + angles.sin() * generator
        matrices = rotations.mT @ matrices @ rotations
        vectors = vectors @ rotations
    values, order = matrices.diagonal(dim1=1, dim2=2).sort(stable=True)
    return values, vectors.take_along_dim(order[:, None], 2)


def inverse_cholesky(matrices: torch.Tensor) -> torch.Tensor:
    """Return the lower triangular W for which Wᵀ W inverts each positive definite matrix."""
    factor = torch.linalg.cholesky_ex(matrices).L
    identity = identity_like(matrices).expand_as(matrices)
    return torch.linalg.solve_triangular(factor, identity, upper=False)
