"""Each method on a small generated input, which can be repeated along y."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

import gpurecon
from gpurecon import scenes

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


@cache
def sample(name: str, copies: int = 1) -> gpurecon.Volume:
    makers: dict[str, Any] = {
        "spines": lambda: scenes.dendrite(3)[0],
        "nuclei": lambda: scenes.cortex((48, 128, 128))[0],
        "cultures": lambda: scenes.culture((384, 384), neurons=3)[0],
    }
    one = (
        makers[name]()
        if name in makers
        else gpurecon.Volume(gpurecon.generate_block((64, 96, 96))[0])
    )
    more = (0, 0), (0, 0), (0, (copies - 1) * one.shape[1]), (0, 0)
    return gpurecon.Volume(np.pad(one.data, more, "symmetric"), one.voxel_size)
