"""A small generated input for each method, and a call that runs the method on it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

import gpurecon
from gpurecon import scenes

# A method takes an image and a device, and returns its nodes or a table's rows as an array.
Method = Callable[[gpurecon.Volume, str], np.ndarray]
METHODS: dict[str, Method] = {
    "trace": lambda image, device: gpurecon.trace(image, device=device).points,
    "segment": lambda image, device: (
        gpurecon.segment(image, cores=True, device=device).forest.points
    ),
    "spines": lambda image, device: (
        gpurecon.spines.extract_spines(image, device=device)
        .table(device=device)[["z", "y", "x", "volume"]]
        .to_numpy()
    ),
    "nuclei": lambda image, device: (
        gpurecon.count_nuclei(image, nuclear=0, neuronal=1, device=device)
        .table[["z", "y", "x", "neuronal_share"]]
        .to_numpy()
    ),
    "cultures": lambda image, device: (
        gpurecon.trace_culture(image, channel=0, device=device).forest.points
    ),
}


def _axons() -> gpurecon.Volume:
    return gpurecon.Volume(gpurecon.generate_block((64, 96, 96))[0])


_GENERATORS: dict[str, Callable[[], gpurecon.Volume]] = {
    "trace": _axons,
    "segment": _axons,
    "spines": lambda: scenes.dendrite(3)[0],
    "nuclei": lambda: scenes.cortex((48, 128, 128))[0],
    "cultures": lambda: scenes.culture((384, 384), neurons=3)[0],
}


@cache
def sample(name: str, copies: int = 1) -> gpurecon.Volume:
    """Return the input of the method ``name``, mirrored along y into that many ``copies``."""
    volume = _GENERATORS[name]()
    padding = (0, 0), (0, 0), (0, (copies - 1) * volume.shape[1]), (0, 0)  # c, z, y, x
    return gpurecon.Volume(np.pad(volume.data, padding, "symmetric"), volume.voxel_size)
