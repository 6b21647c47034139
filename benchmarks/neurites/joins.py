"""How well neurons are kept apart, and how well the review list finds what is left.

The network has seen `example_192.tif` in training. The reviewer is that of the overlays."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import tifffile
from scipy.spatial import KDTree

import gpurecon
from benchmarks.common import CROWDS, DATA, Rows, dense_axons
from benchmarks.scorers import topology, yardstick
from gpurecon import tracing

_PLACES = 30  # how much of the review list is looked at
_NEAR_A_FAULT_VOX = 10.0  # as in the scorer
_PROBABILITY_BINS = (0.65, 0.85, 0.95, 1)


def simulate_review(forest: gpurecon.Forest, gold: Any, questions: int) -> gpurecon.Forest:
    """Return the forest after so many answers, each at the place with the most cable at risk.

    A decision is flipped if that raises the neuron F1 against ``gold``, and else accepted.
    """
    for _ in range(questions):
        places = tracing.uncertain_joins(forest, count=len(forest), include_open=True)
        if places.empty:
            break
        riskiest = (places["doubt"] * places["cable"]).idxmax()
        node, other = (int(places[column][riskiest]) for column in ("node", "other"))
        flipped = tracing.flip_join(forest, node, other)
        is_wrong = _neuron_f1(gold, flipped) > _neuron_f1(gold, forest)
        forest = flipped if is_wrong else tracing.accept_join(forest, node, other)
    return forest


def calibration(forests: Sequence[gpurecon.Forest], golds: Sequence[Any]) -> Rows:
    """Yield how many of the joins that were made are right, by the probability they were given."""
    probabilities, is_right = [], []
    for forest, gold in zip(forests, golds, strict=True):
        joins = tracing.uncertain_joins(forest, count=len(forest))
        wrong_joins = KDTree(topology.faults(gold, forest)[0])
        probabilities += list(1 - joins["doubt"])
        is_right += list(wrong_joins.query(joins[["z", "y", "x"]])[0] > _NEAR_A_FAULT_VOX)
    for least, most in pairwise(_PROBABILITY_BINS):
        in_bin = np.compress([least < value <= most for value in probabilities], is_right)
        yield f"joins given {least} to {most}", f"{in_bin.mean():.0%} of {len(in_bin)} are right"


def _neuron_f1(gold: Any, forest: gpurecon.Forest) -> float:
    return yardstick.score(gold, forest)["neuron_f1"]


def agreement_with_mirror(image: np.ndarray, device: str) -> dict[str, float]:
    """Score the tracing of the image, flipped in z and transposed, against the plain one's."""
    mirrored = gpurecon.trace(image[::-1].transpose(0, 2, 1).copy(), device=device)
    points = mirrored.points[:, [0, 2, 1]] * (-1, 1, 1) + (len(image) - 1, 0, 0)
    mapped_back = gpurecon.Forest(points, mirrored.parent)
    return dict(yardstick.score(gpurecon.trace(image, device=device), mapped_back))


def run(device: str) -> Rows:
    forests, golds, faults, listed, scores = [], [], [], [], []
    for gold, shape in map(dense_axons, CROWDS):
        forest = gpurecon.trace(yardstick.render_image(gold, shape, 6, 0), device=device)
        faults.append(topology.score(gold, forest)["faults_per_1000"])
        places = tracing.uncertain_joins(forest, count=_PLACES, include_open=True)
        listed.append(topology.share_listed(gold, forest, places[["z", "y", "x"]].to_numpy()))
        forests.append(forest)
        golds.append(gold)
        early = simulate_review(forest, gold, 10)
        stages = forest, early, simulate_review(early, gold, _PLACES - 10)
        scores.append([_neuron_f1(gold, stage) for stage in stages])
    yield "crowd_8000, rendered at contrast 6", f"{np.mean(faults):.2f} faults for 1,000 voxels"
    yield f"the first {_PLACES} places of the review list", f"hold {np.mean(listed):.0%} of them"
    yield from calibration(forests, golds)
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
