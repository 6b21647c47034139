"""From a distance field to the points that the columns are fitted to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from gpurecon.errors import InputError
from gpurecon.fields.sampling import Voxels, as_tensor, neighbourhoods
from gpurecon.kernels.cpu.voxels import heights_and_densities
from gpurecon.kernels.selection import true_places
from gpurecon.runtime.compiled import over_ranges
from gpurecon.runtime.transfers import fetch_together
from gpurecon.tracing.settings import TraceSettings

_MIDDLE = 13  # of the 27 voxels of a neighbourhood
_POINTS_AT_ONCE = 1 << 18  # on a GPU; bounds memory
_POINTS_PER_THREAD = 5000  # for fewer, waking a thread takes longer than the work
_SLAB_VOXELS = 1 << 24  # bounds memory
_MOST_FOREGROUND = 0.5  # no separate neurites fill more
_SMALL_VOLUME = 32**3  # which one neurite may fill


@dataclass(frozen=True)
class Foreground:
    """The voxels near centrelines, in raster order.

    Attributes
    ----------
    points : (n, 3) int
        As z, y, x.
    height : (n,)
        The field over its highest neighbouring value: near 1 on a centreline, bright or faint.
    density : (n,)
        The mean field around each point.
    """

    points: np.ndarray
    height: np.ndarray
    density: np.ndarray


def find_foreground(field: Voxels, settings: TraceSettings | None = None) -> Foreground:
    """Find the voxels of a (z, y, x) field above ``threshold``, thinned to each neurite's core.

    Parameters
    ----------
    field
        The (z, y, x) distance field. A tensor is read on its device.
    settings
        A `gpurecon.TraceSettings`.

    Returns
    -------
    A `Foreground`.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    settings = settings or TraceSettings()
    values = as_tensor(field)
    flat_indices = _above_threshold(values, settings.threshold)
    measure = _measures_on_cpu if values.is_cpu else _measures
    height, density = measure(values, flat_indices)
    core = true_places(height >= settings.core_share)
    points = np.column_stack(np.unravel_index(flat_indices[core].cpu().numpy(), values.shape))
    return Foreground(points, *fetch_together([height[core], density[core]]))


def _measures(field: torch.Tensor, flat_indices: torch.Tensor) -> torch.Tensor:
    """Return the (2, n) `Foreground.height` and `Foreground.density` of some voxels."""
    _, rows, columns = field.shape
    parts = []
    for flat in flat_indices.split(_POINTS_AT_ONCE):
        points = torch.stack([flat // (rows * columns), flat // columns % rows, flat % columns], 1)
        around = neighbourhoods(field, points)
        parts.append(torch.stack([around[_MIDDLE] / around.amax(0), around.mean(0)]))
    return torch.cat(parts, 1)


def _measures_on_cpu(field: torch.Tensor, flat_indices: torch.Tensor) -> torch.Tensor:
    """Return the same as `_measures`, from a compiled loop."""
    measures = field.new_empty((2, len(flat_indices)))
    arrays = field.numpy(), flat_indices.numpy(), *measures.numpy()
    over_ranges(heights_and_densities, len(flat_indices), *arrays, least=_POINTS_PER_THREAD)
    return measures


def _above_threshold(field: torch.Tensor, threshold: float) -> torch.Tensor:
    """Return the flat indices of the voxels above a threshold, and refuse a field full of them."""
    flat = field.reshape(-1)
    indices, count = [], 0
    for start in range(0, len(flat), _SLAB_VOXELS):
        indices.append(start + true_places(flat[start : start + _SLAB_VOXELS] > threshold))
        count += len(indices[-1])
        if count > max(_MOST_FOREGROUND * len(flat), _SMALL_VOLUME):
            raise InputError(
                f"over {_MOST_FOREGROUND:.0%} of the volume is foreground, so it shows no separate "
                "neurites; check that neurites are bright on dark, or raise threshold"
            )
    return torch.cat(indices)
