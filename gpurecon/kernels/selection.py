"""Finding and sorting, which NumPy does several times faster than torch on the CPU."""

from __future__ import annotations

import numpy as np
import torch


def true_places(mask: torch.Tensor) -> torch.Tensor:
    """Indices into the flattened ``mask`` at which it is true."""
    if mask.device.type == "cpu":
        return torch.from_numpy(np.flatnonzero(mask.numpy()))
    return mask.flatten().nonzero()[:, 0]


def ascending(values: torch.Tensor) -> torch.Tensor:
    """The (n,) values, sorted."""
    if values.device.type == "cpu":
        return torch.from_numpy(np.sort(values.numpy()))
    return values.sort().values
