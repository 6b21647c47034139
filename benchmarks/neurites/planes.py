"""Single planes with the default settings, by `trace` and by `cultures`."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

import gpurecon
from benchmarks.common import DATA, Rows
from benchmarks.scorers import objects, yardstick


def neuron_f1s(name: str, *, as_culture: bool = False, **options: Any) -> np.ndarray:
    """Return the neuron F1 of each image in ``bigneuron-2d/planar`` or ``projected``."""
    scores = []
    for path in sorted((DATA / "bigneuron-2d" / name).glob("*.tif")):
        if as_culture:
            forest = gpurecon.trace_culture(path, units="voxel", **options).forest
        else:
            forest = gpurecon.trace(path, units="voxel", **options)
        gold = yardstick.read_swc(path.with_suffix(".swc"))
        scores.append(yardstick.score(gold, forest)["neuron_f1"])
    return np.array(scores)


def mesh_images() -> list[Path]:
    return sorted((DATA / "neurite-meshes").glob("*[0-9].tif"))


def mask_coverage(paths: Iterable[Path], **options: Any) -> tuple[float, float]:
    """Return the mean share of the tracing on the masks, and of the masks that it reaches."""
    scores = [
        objects.mask_coverage(
            tifffile.imread(path.with_suffix(".labels.tif")), gpurecon.trace(path, **options)
        )
        for path in paths
    ]
    on_mask, reached = np.mean(scores, axis=0)
    return on_mask, reached


def run(device: str) -> Rows:
    for name, as_culture in (("planar", False), ("planar", True), ("projected", False)):
        scores = neuron_f1s(name, as_culture=as_culture, device=device)
        yield (
            f"bigneuron-2d/{name}, by {'cultures' if as_culture else 'trace'}",
            f"neuron F1 {scores.mean():.3f}; the worst of {len(scores)} images {scores.min():.2f}",
        )
    on_mask, reached = mask_coverage(mesh_images(), device=device)
    yield (
        "neurite-meshes",
        f"{reached:.0%} of the masks reached; {on_mask:.0%} of the tracing on them",
    )
