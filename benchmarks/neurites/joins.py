"""How well neurons are kept apart, and how well the review list finds what is left.

The network has seen `example_192.tif` in training."""

from __future__ import annotations

from typing import Any

import numpy as np
import tifffile
from scipy.spatial import KDTree

import gpurecon
from benchmarks.common import CROWDS, DATA, Rows, dense_axons
from benchmarks.scorers import topology, yardstick
from gpurecon import tracing
from gpurecon.assembly.editing.corrections import alternative

_PLACES = 30  # how much of the review list is looked at
_NEAR_A_FAULT_VOX = 10.0  # as in the scorer


def simulate_review(forest: gpurecon.Forest, gold: Any, questions: int) -> gpurecon.Forest:
    """Return the forest after the first ``questions`` places of its review list are answered.

    A decision is flipped if that leaves fewer faults nearby against ``gold``, and else accepted.
    """
    for _ in range(questions):
        for place in tracing.uncertain_joins(forest, count=1, include_open=True).itertuples():
            flipped = tracing.flip_join(forest, place.node, place.other)
            changed_joins = np.vstack(alternative(forest, place.node, place.other))  # (m, 2) nodes
            site = forest.points[changed_joins].mean((0, 1))
            if _faults_near(gold, flipped, site) < _faults_near(gold, forest, site):
                forest = flipped
            else:
                forest = tracing.accept_join(forest, place.node, place.other)
    return forest


def _faults_near(gold: Any, forest: gpurecon.Forest, site: np.ndarray) -> int:
    """Count the wrong joins and breaks near the z, y, x point ``site``."""
    faults = np.vstack(topology.faults(gold, forest))
    return int((np.linalg.norm(faults - site, axis=1) <= _NEAR_A_FAULT_VOX).sum())


def agreement_with_mirror(image: np.ndarray, device: str) -> dict[str, float]:
    """Score the tracing of the image, flipped in z and transposed, against the plain one's."""
    mirrored = gpurecon.trace(image[::-1].transpose(0, 2, 1).copy(), device=device)
    points = mirrored.points[:, [0, 2, 1]] * (-1, 1, 1) + (len(image) - 1, 0, 0)
    mapped_back = gpurecon.Forest(points, mirrored.parent)
    return dict(yardstick.score(gpurecon.trace(image, device=device), mapped_back))


def run(device: str) -> Rows:
    faults, listed, is_right, scores = [], [], [], []
    for gold, shape in map(dense_axons, CROWDS):
        forest = gpurecon.trace(yardstick.render_image(gold, shape, 6, 0), device=device)
        faults.append(topology.score(gold, forest)["faults_per_1000"])
        places = tracing.uncertain_joins(forest, count=_PLACES, include_open=True)
        listed.append(topology.share_listed(gold, forest, places[["z", "y", "x"]].to_numpy()))
        joins = tracing.uncertain_joins(forest, count=len(forest)).query("0.05 <= doubt <= 0.15")
        wrong_joins = KDTree(topology.faults(gold, forest)[0])
        is_right += list(wrong_joins.query(joins[["z", "y", "x"]])[0] > _NEAR_A_FAULT_VOX)
        early = simulate_review(forest, gold, 10)
        stages = forest, early, simulate_review(early, gold, _PLACES - 10)
        scores.append([yardstick.score(gold, stage)["neuron_f1"] for stage in stages])
    yield "crowd_8000, rendered at contrast 6", f"{np.mean(faults):.2f} faults for 1,000 voxels"
    yield f"the first {_PLACES} places of the review list", f"hold {np.mean(listed):.0%} of them"
    yield "joins given 0.85 to 0.95", f"{np.mean(is_right):.0%} of {len(is_right)} are right"
    before, early_f1, late_f1 = np.mean(scores, axis=0)
    yield (
        "a simulated reviewer",
        f"neuron F1 {before:.3f}; after 10 questions {early_f1:.3f}, after {_PLACES} {late_f1:.3f}",
    )
    for name in ("whole-neurons/dense.tif", "light-sheet-axons/example_192.tif"):
        score = agreement_with_mirror(tifffile.imread(DATA / name), device)
        yield (
            f"{name} against its mirror image",
            f"neuron F1 {score['neuron_f1']:.2f}, cable F1 {score['cable_f1']:.2f}",
        )
