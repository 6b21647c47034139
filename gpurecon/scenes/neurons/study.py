"""A small experiment to try the way from stacks to a figure: filled neurons in two groups."""

from __future__ import annotations

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from gpurecon.io.atomic import PathLike
from gpurecon.io.image_output import write_volume
from gpurecon.io.tables import write_table
from gpurecon.scenes.neurons.anatomy import Anatomy
from gpurecon.scenes.neurons.scene import Scene, Setup
from gpurecon.scenes.neurons.trees import grow_neurons

__all__ = ["write_study"]

_SHAPE, _VOXEL_UM = (24, 128, 128), (1.0, 0.6, 0.6)
_CELL = Anatomy(
    radius=0.8,
    trunk_radius=2.2,
    taper_length=30,
    slope=0.12,
    fork_spacing=25,
    branch_length=40,
    companions=0.0,
    curl=0.03,
    brightness_spread=0.1,
    beading=0.15,
    brightness=2.0,
    filling=0.5,
    somas=1,
    soma_radius=8,
    soma_glow=2.5,
    most_stems=5,
)
_FIBRES = Anatomy(cable_per_voxel=1.5e-4, companions=0.0, slope=0.25)
_CABLE_PER_VOXEL = {"control": 1.9e-3, "treated": 1.1e-3}
_ANIMAL_SPREAD = 0.05  # log SD of the cable between animals


def write_study(folder: PathLike, *, animals: int = 3, cells: int = 2, seed: int = 0) -> None:
    """Write ``stacks/`` and ``groups.csv``. Treated neurons have about 40% less dendrite.

    Parameters
    ----------
    folder
        Where to write them.
    animals, cells
        The animals in each of the two groups, and the stacks of each animal. A stack shows one
        neuron among a few fibres of others.
    seed
        Fixes the images.
    """
    rng, rows = np.random.default_rng(seed), []
    for number, group in enumerate(np.repeat(list(_CABLE_PER_VOXEL), animals), 1):
        cable = _CABLE_PER_VOXEL[group] * rng.lognormal(0, _ANIMAL_SPREAD)
        for cell in range(1, cells + 1):
            name = f"mouse{number}_cell{cell}.tif"
            image = _stack(replace(_CELL, cable_per_voxel=cable), [seed, number, cell])
            write_volume(Path(folder, "stacks", name), image, voxel_size=_VOXEL_UM)
            rows.append({"file": name, "group": group, "animal": f"mouse{number}"})
    write_table(Path(folder, "groups.csv"), pd.DataFrame(rows))


def _stack(cell: Anatomy, seed: list[int]) -> np.ndarray:
    """Draw a uint16 image of a cell whose soma lies near the middle and has several stems."""
    setup = Setup((cell, _FIBRES), flatness=_VOXEL_UM[2] / _VOXEL_UM[0])
    # `Scene.draw` grows the same cell again from the same seed, since it is the first population.
    for attempt in itertools.count():
        rng = np.random.default_rng([*seed, attempt])
        trees = grow_neurons(cell, _SHAPE, setup.flatness, rng).forest
        if np.abs(trees.points[0] / _SHAPE - 0.5).max() < 0.15 and np.sum(trees.parent == 0) > 3:
            break
    scene = Scene.draw(setup, _SHAPE, np.random.default_rng([*seed, attempt]))
    return scene.image.astype(np.uint16)
