"""Finding and sorting, which NumPy does several times faster than torch on the CPU."""

from __future__ import annotations

import numpy as np
import torch


def true_places(mask: torch.Tensor) -> torch.Tensor:
    """Return the indices at which the flattened ``mask`` is true, as `numpy.flatnonzero` does."""
    if mask.device.type == "cpu":
        return torch.from_numpy(np.flatnonzero(mask.numpy()))
    return mask.flatten().nonzero()[:, 0]


def ascending(values: torch.Tensor) -> torch.Tensor:
    """Return the (n,) values in ascending order."""
    if values.device.type == "cpu":
        return torch.from_numpy(np.sort(values.numpy()))
    return values.sort().values
