"""Converting the kernels' arguments to tensors, and checking them."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from gpurecon.errors import InputError


def as_tensor(values: Any, dtype: torch.dtype, like: torch.Tensor | None = None) -> torch.Tensor:
    """Convert a tensor, array or list to ``dtype``, on the device of ``like`` if given."""
    if not isinstance(values, torch.Tensor):
        array = np.asarray(values)
        is_single = dtype == torch.float32 and array.dtype == np.float32
        kind = np.float32 if is_single else np.float64
        values = torch.from_numpy(np.require(array, kind, ["C", "W"]))
    return values.detach().to(values.device if like is None else like.device, dtype)


def as_points(
    values: Any, name: str, dimensions: int | None = None, like: torch.Tensor | None = None
) -> torch.Tensor:
    """Return finite (n, d) float64 coordinates, or raise an `InputError` about ``name``."""
    points = as_tensor(values, torch.float64, like)
    if points.ndim != 2 or dimensions not in (None, points.shape[1]):
        expected = f"(n, {dimensions or 'd'})"
        raise InputError(f"{name} must have shape {expected}, not {tuple(points.shape)}")
    if not points.isfinite().all():
        raise InputError(f"{name} holds NaN or infinity; drop those rows first")
    return points


def as_column(values: Any, name: str, dtype: torch.dtype, points: torch.Tensor) -> torch.Tensor:
    """Return one non-negative value for each of ``points``, or raise an `InputError`."""
    column = as_tensor(values, dtype, points)
    if column.shape != points.shape[:1]:
        raise InputError(f"{name} must have shape ({len(points)},), not {tuple(column.shape)}")
    if not (column >= 0).all():
        raise InputError(f"{name} must not be negative")
    return column
