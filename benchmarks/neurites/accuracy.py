"""Tracing with the default settings, scored by the yardstick at a tolerance of 3 voxels."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from scipy.spatial import KDTree

import gpurecon
from benchmarks.common import CROWDS, DATA, Rows, dense_axons
from benchmarks.scorers import yardstick

_FMOST = ("fmost_6656_2304_21504", "fmost_6656_2816_21504", "fmost_6656_2816_22016")
_NEAR_VOX = 3  # the yardstick's tolerance
_BACKGROUND, _AXON = 1, 2  # the labels of the light-sheet masks


def describe(scores: Iterable[dict[str, float]]) -> str:
    """Format the mean neuron F1 and cable F1 of several of the yardstick's scores."""
    neuron, cable = np.mean([(s["neuron_f1"], s["cable_f1"]) for s in scores], axis=0)
    return f"neuron F1 {neuron:.3f}, cable F1 {cable:.3f}"


def score_stack(path: Path, **options: Any) -> dict[str, float]:
    """Trace a stack, and return its scores and ``cable_ratio`` against the SWC file beside it."""
    forest = gpurecon.trace(gpurecon.read_volume(path), units="voxel", **options)
    gold = gpurecon.Forest(*yardstick.read_swc(path.with_suffix(".swc")))
    return {**yardstick.score(gold, forest), "cable_ratio": forest.cable_length / gold.cable_length}


def _ideal_fields(device: str) -> Rows:
    """Trace the true distance fields of dense blocks, in one piece and in blocks of 128³."""
    cases = {"crowd_8000": CROWDS, **{name: [name] for name in ("crowd_16000_4", *_FMOST)}}
    for label, names in cases.items():
        scores, f1s_in_blocks, cable_changes = [], [], []
        for gold, shape in map(dense_axons, names):
            field = yardstick.render_field(gold, shape)
            whole = gpurecon.trace_field(field, device=device)
            in_blocks = gpurecon.trace_field(field, device=device, block_size=128)
            scores.append(yardstick.score(gold, whole))
            f1s_in_blocks.append(yardstick.score(gold, in_blocks)["neuron_f1"])
            cable_changes.append(in_blocks.cable_length / whole.cable_length - 1)
        blocks = f"{np.mean(f1s_in_blocks):.3f}, cable {np.mean(cable_changes):+.1%}"
        yield f"{label}, ideal field", f"{describe(scores)}; in blocks of 128: {blocks}"


def _rendered_crowds(device: str) -> Rows:
    for contrast in (6, 2):
        scores = []
        for gold, shape in map(dense_axons, CROWDS):
            for seed in range(3):
                image = yardstick.render_image(gold, shape, contrast, seed)
                scores.append(yardstick.score(gold, gpurecon.trace(image, device=device)))
        yield f"crowd_8000, rendered three times at contrast {contrast}", describe(scores)


def run(device: str) -> Rows:
    yield from _ideal_fields(device)
    yield from _rendered_crowds(device)
    for name in ("OP_1", "OP_4"):
        for method in ("network", "ridge"):
            result = score_stack(DATA / "diadem" / f"{name}.tif", field=method, device=device)
            yield f"{name}, {method}", f"{describe([result])}, cable × {result['cable_ratio']:.2f}"
    stacks = sorted((DATA / "noisy-neurons").glob("*.tif"))
    yield "noisy-neurons", describe(score_stack(path, device=device) for path in stacks)
    for preset in ("compact", "faint"):
        shares = score_light_sheet("*_volume.tif", settings=preset, device=device)
        yield f"light-sheet-axons, preset {preset}", describe_light_sheet(*shares)


def score_light_sheet(pattern: str, **options: Any) -> tuple[float, float]:
    """Return the share of the axon area near the tracing, and of the tracing on that area.

    Only a few slices of these stacks are labelled, and cable on no label is left out.
    """
    covered, on_axon = [], []
    for path in sorted((DATA / "light-sheet-axons").glob(pattern)):
        labels = tifffile.imread(str(path).replace("_volume", "_labels"))
        cable = gpurecon.trace(gpurecon.read_volume(path), **options).sample_cable(0.5)[0]
        distance_to_cable = KDTree(cable).query(np.argwhere(labels == _AXON))[0]
        covered.append(distance_to_cable <= _NEAR_VOX)
        voxels = np.clip(cable.round().astype(int), 0, np.subtract(labels.shape, 1))
        label_of_cable = labels[*voxels.T]
        is_labelled = np.isin(label_of_cable, (_BACKGROUND, _AXON))
        on_axon.append(label_of_cable[is_labelled] == _AXON)
    return np.concatenate(covered).mean(), np.concatenate(on_axon).mean()


def describe_light_sheet(covered: float, on_axon: float) -> str:
    return (
        f"{covered:.0%} of the axon area is within {_NEAR_VOX} voxels of the tracing; "
        f"{on_axon:.0%} of the tracing lies on it"
    )
