"""Points that a user has marked in an image."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.tables import read_table
from gpurecon.structures.volume import Volume


@dataclass(frozen=True)
class Markers:
    """(m, 3) ``points`` in voxels, and the ``neuron``, from 1, that each belongs to."""

    points: np.ndarray
    neuron: np.ndarray


def read_points(source: Any, volume: Volume, name: str) -> Markers:
    """From a CSV file or an array, with z, y, x and maybe neuron. ``name`` is for messages."""
    if isinstance(source, str | os.PathLike):
        table = read_table(source, numbers=("z", "y", "x"), optional_numbers=("neuron",))
        places = [f"{source}: line {line}" for line in table.index]
        rows = table[["z", "y", "x", "neuron"] if "neuron" in table else ["z", "y", "x"]].to_numpy()
    else:
        rows = np.atleast_2d(np.asarray(source, float)) if np.size(source) else np.zeros((0, 3))
        if rows.ndim != 2 or rows.shape[1] not in (3, 4):
            raise InputError(f"{name} must be rows of z, y, x and maybe neuron, not {rows.shape}")
        places = [f"{name}: row {row}" for row in range(len(rows))]
    neuron = rows[:, 3] if rows.shape[1] == 4 else np.arange(len(rows)) + 1.0
    for place, point, number in zip(places, rows[:, :3], neuron, strict=True):
        if not ((point >= -0.5) & (point <= np.subtract(volume.shape, 0.5))).all():
            raise InputError(
                f"{place}: z, y, x = {point.tolist()} is outside the image of shape "
                f"{volume.shape}; give positions in voxels, from 0"
            )
        if not 1 <= number < 2**32 or number % 1:
            raise InputError(f"{place}: neuron must be a whole number from 1, not {number:g}")
    return Markers(rows[:, :3], neuron.astype(np.int64))
