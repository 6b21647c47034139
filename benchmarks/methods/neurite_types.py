"""Real neurons with known types: the share of each type's cable that gets that type."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import gpurecon
from benchmarks.common import DATA, Rows
from benchmarks.methods import typed_stacks
from gpurecon.assembly.swc_types import with_types
from gpurecon.io.tracings.standardise import resample
from gpurecon.structures.trees import APICAL_TYPE, AXON_TYPE, DENDRITE_TYPE

# The files named seu_* are left out, because they give type 2 to their dendrites too.
_MOUSELIGHT = "morphologies/axons/mouselight_*.swc"
_IN_BRAIN = {"mouselight_AA1507": np.inf, "mouselight_AA1506": 500}  # and the µm around the soma
_PYRAMIDAL = ("formats/swc/allen_ids_from_0.swc", "formats/swc/vaa3d_terafly_12_columns.swc")


def traced_cable(
    path: Path,
    render: Callable[[Path, Path], gpurecon.Forest],
    voxel_um: tuple[float, float, float],
    device: str,
) -> np.ndarray:
    """Render a neuron, trace it, and return the cable by true and by given type."""
    with tempfile.TemporaryDirectory() as folder:
        gold = render(path, store := Path(folder, "image.zarr"))
        traced = gpurecon.trace(
            store, voxel_size=voxel_um, units="voxel", block_size=128, device=device
        )
    return typed_stacks.cable_by_type(gold, traced)


def describe(cable: np.ndarray) -> str:
    """Return the share of the axon, of the dendrites and of the apical dendrite that is right."""
    dendrites = cable[DENDRITE_TYPE:]
    text = (
        f"axon {cable[AXON_TYPE, AXON_TYPE] / cable[AXON_TYPE].sum():.3f}, "
        f"dendrites {dendrites[:, DENDRITE_TYPE:].sum() / dendrites.sum():.3f}"
    )
    if apical := cable[APICAL_TYPE].sum():
        basal = cable[DENDRITE_TYPE, DENDRITE_TYPE] / cable[DENDRITE_TYPE].sum()
        text += f"; apical {cable[APICAL_TYPE, APICAL_TYPE] / apical:.3f}, basal {basal:.3f}"
    return text


def without_images() -> Rows:
    """Type the gold tracings themselves, at 1 µm a voxel and with radii that say nothing."""
    cable, seconds = np.zeros((APICAL_TYPE + 1,) * 2), 0.0
    paths = sorted(DATA.glob(_MOUSELIGHT))
    for path in paths:
        gold = resample(gpurecon.read_swc(path), 1.0)
        gold = replace(gold, radii=np.where(gold.is_soma, 7.0, 1.1))
        start = time.process_time()
        types = with_types(gold).types
        seconds += time.process_time() - start
        np.add.at(cable, (gold.types, types), gold.edge_lengths())
    yield f"{len(paths)} MouseLight tracings, without radii or images", describe(cable)
    yield "the time to type them", f"{seconds / cable.sum() * 50_000:.2f} CPU s for 50 mm"


def run(device: str) -> Rows:
    yield from without_images()
    for name, within_um in _IN_BRAIN.items():
        path = DATA / "morphologies" / "axons" / f"{name}.swc"
        cable = traced_cable(
            path, partial(typed_stacks.in_brain, within_um=within_um), (1, 1, 1), device
        )
        part = "whole" if np.isinf(within_um) else f"within {within_um} µm of its soma"
        yield f"{name}, {part}, traced in the rendered brain", describe(cable)
    for name in _PYRAMIDAL:
        render, voxel_um = typed_stacks.with_tapering_trunks, typed_stacks.TAPERED_VOXEL_UM
        cable = traced_cable(DATA / name, render, voxel_um, device)
        yield f"{Path(name).stem}, rendered with tapering trunks and traced", describe(cable)
