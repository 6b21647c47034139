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
_NEAR_VOX = 3


def describe(scores: Iterable[dict[str, float]]) -> str:
    neuron, cable = np.mean([(s["neuron_f1"], s["cable_f1"]) for s in scores], axis=0)
    return f"neuron F1 {neuron:.3f}, cable F1 {cable:.3f}"


def score_stack(path: Path, **options: Any) -> dict[str, float]:
    forest = gpurecon.trace(gpurecon.read_volume(path), units="voxel", **options)
    gold = gpurecon.Forest(*yardstick.read_swc(path.with_suffix(".swc")))
    return {**yardstick.score(gold, forest), "cable_ratio": forest.cable_length / gold.cable_length}


def run(device: str) -> Rows:
    score = yardstick.score
    for label, names in {
        "crowd_8000": CROWDS,
        **{n: [n] for n in ("crowd_16000_4", *_FMOST)},
    }.items():
        whole, pieced, cables = [], [], []
        for gold, shape in map(dense_axons, names):
            field = yardstick.render_field(gold, shape)
            forests = [
                gpurecon.trace_field(field, device=device, block_size=n) for n in (None, 128)
            ]
            whole.append(score(gold, forests[0]))
            pieced.append(score(gold, forests[1])["neuron_f1"])
            cables.append(forests[1].cable_length / forests[0].cable_length - 1)
        blocks = f"in blocks of 128: {np.mean(pieced):.3f}, cable {np.mean(cables):+.1%}"
        yield f"{label}, ideal field", f"{describe(whole)}; {blocks}"
    for contrast in (6, 2):
        scores = [
            score(
                gold,
                gpurecon.trace(yardstick.render_image(gold, shape, contrast, seed), device=device),
            )
            for gold, shape in map(dense_axons, CROWDS)
            for seed in range(3)
        ]
        yield f"crowd_8000, rendered three times at contrast {contrast}", describe(scores)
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
    """The labels are masks in a few slices: 2 is axon and 1 is background."""
    covered, on_axon = [], []
    for path in sorted((DATA / "light-sheet-axons").glob(pattern)):
        labels = tifffile.imread(str(path).replace("_volume", "_labels"))
        cable = gpurecon.trace(gpurecon.read_volume(path), **options).sample_cable(0.5)[0]
        covered.append(KDTree(cable).query(np.argwhere(labels == 2))[0] <= _NEAR_VOX)
        under = labels[*np.clip(cable.round().astype(int), 0, np.subtract(labels.shape, 1)).T]
        on_axon.append(under[np.isin(under, (1, 2))] == 2)
    return np.concatenate(covered).mean(), np.concatenate(on_axon).mean()


def describe_light_sheet(covered: float, on_axon: float) -> str:
    return (
        f"{covered:.0%} of the axon area is within {_NEAR_VOX} voxels of the tracing; "
        f"{on_axon:.0%} of the tracing lies on it"
    )
