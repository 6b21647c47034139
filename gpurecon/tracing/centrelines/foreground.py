"""From a distance field to the points that the columns are fitted to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from gpurecon.errors import InputError
from gpurecon.fields.sampling import Voxels, as_tensor, neighbourhoods
from gpurecon.tracing.settings import TraceSettings

_POINTS_AT_ONCE = 1 << 15  # bounds memory
_SLAB_VOXELS = 1 << 22  # bounds memory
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
    """The voxels of a (z, y, x) field above ``threshold``, thinned to each neurite's core.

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
    flat = values.reshape(-1)
    starts = range(0, len(flat), _SLAB_VOXELS)
    above, found = [], 0
    for start in starts:
        above.append(
            start + (flat[start : start + _SLAB_VOXELS] > settings.threshold).nonzero()[:, 0]
        )
        found += len(above[-1])
        if found > max(_MOST_FOREGROUND * len(flat), _SMALL_VOLUME):
            raise InputError(
                f"over {_MOST_FOREGROUND:.0%} of the volume is foreground, so it shows no separate "
                "neurites; check that neurites are bright on dark, or raise threshold"
            )
    parts, (_, height, width) = [], values.shape
    for rows in torch.cat(above).split(_POINTS_AT_ONCE):
        points = torch.stack([rows // (height * width), rows // width % height, rows % width], 1)
        around = neighbourhoods(values, points)
        share = around[13] / around.amax(0)
        core = (share >= settings.core_share).nonzero()[:, 0]
        parts.append((points[core], share[core], around.mean(0)[core]))
    return Foreground(*(torch.cat(part).cpu().numpy() for part in zip(*parts, strict=True)))
