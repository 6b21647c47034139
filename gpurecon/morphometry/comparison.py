"""How well a tracing agrees with a gold standard."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.spatial import KDTree

from gpurecon.errors import InputError
from gpurecon.graphs.groups import rows_by_label
from gpurecon.morphometry.snr import signal_to_noise
from gpurecon.structures.forest import Forest, require_forest

__all__ = ["compare", "signal_to_noise"]

logger = logging.getLogger(__name__)

_MAX_CABLE_LENGTH = 2e8  # the samples of a longer tracing would fill the memory
_SAMPLES_PER_TOLERANCE = 3  # under a tolerance of 1; as many as at the default of 3
_MAX_FINE_SAMPLES = 2e7  # about 2 GB
_MUCH_LARGER = 8  # chosen: from this ratio of samples on, it pays to find the nearby ones first


def compare(gold: Forest, test: Forest, *, tolerance: float = 3.0) -> dict[str, float]:
    """Return the precision, recall and F1 of a tracing, for its cable and for its neurons.

    Cable is correct where it lies within ``tolerance`` of the other tracing, whatever it is joined
    to. For the neuron scores each gold tree is compared only with the test tree that follows most
    of it, and the scores are averaged by gold length; so breaks and wrong joins both cost.

    The tolerance is in the gold tracing's units. If both say their units, the test is converted.
    Cable is sampled once a unit, or three times a tolerance if that is under one unit.

    Parameters
    ----------
    gold, test
        Two `Forest` objects.
    tolerance
        In the gold's units.

    Returns
    -------
    ``cable_precision``, ``cable_recall`` and ``cable_f1``, and the same of ``neuron``.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.

    Examples
    --------
    >>> gold = Forest([[0, 0, 0], [0, 0, 100]], [-1, 0])
    >>> compare(gold, Forest([[0, 0, 0], [0, 0, 47.8]], [-1, 0]))["neuron_recall"]
    0.5
    """
    require_forest(gold)
    require_forest(test)
    if not 0 < tolerance < np.inf:
        raise InputError(f"the tolerance must be above 0, not {tolerance}")
    if gold.units and test.units:
        test = test.in_units(gold.units, test.voxel_size or gold.voxel_size)
    elif test.units == "um":
        logger.warning('the test is in µm; if the gold is in voxels, trace with `units="voxel"`')
    step = _sampling_step(max(gold.cable_length, test.cable_length), tolerance)
    gold_cable = _CableSamples.of(gold, step)
    test_cable = _CableSamples.of(test, step)
    scores = np.zeros(6)
    if gold_cable.length and test_cable.length:
        scores[:3] = _cable_scores(gold_cable, test_cable, tolerance)
        scores[3:] = _neuron_scores(gold_cable, test_cable, tolerance)
    names = [
        f"{level}_{score}"
        for level in ("cable", "neuron")
        for score in ("precision", "recall", "f1")
    ]
    return dict(zip(names, np.round(scores, 4).tolist(), strict=True))


def _sampling_step(cable_length: float, tolerance: float) -> float:
    """Return a distance between samples that is no greater than the tolerance."""
    if cable_length > _MAX_CABLE_LENGTH:
        raise InputError("over 200 million units of cable; scale both to µm or voxels")
    if tolerance >= 1:
        return 1.0
    finest = cable_length / _MAX_FINE_SAMPLES
    if finest > tolerance:
        raise InputError(
            f"a tolerance of {tolerance:g} is too fine for {cable_length:.0f} units of cable; "
            f"raise `tolerance` above {min(finest, 1):.2g}"
        )
    return max(tolerance / _SAMPLES_PER_TOLERANCE, finest)


@dataclass(frozen=True)
class _CableSamples:
    """Closely spaced points along a tracing.

    Each of the (n, 3) ``points`` stands for the length of cable in ``weights``, and lies on the
    tree in ``tree``.
    """

    points: np.ndarray
    weights: np.ndarray
    tree: np.ndarray

    @classmethod
    def of(cls, forest: Forest, step: float) -> _CableSamples:
        points, weights, node = forest.sample_cable(step)
        return cls(points, weights, forest.tree_labels()[node])

    @cached_property
    def length(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def index(self) -> KDTree:
        return KDTree(self.points)

    def select(self, rows: np.ndarray) -> _CableSamples:
        return _CableSamples(self.points[rows], self.weights[rows], self.tree[rows])

    def share_near(self, other: _CableSamples, tolerance: float) -> float:
        """Return the share of this cable's length that lies within ``tolerance`` of the other."""
        rows: slice | np.ndarray = slice(None)
        if len(self.points) > _MUCH_LARGER * len(other.points):
            rows = self._rows_around(other.points, tolerance)
        distance = other.index.query(self.points[rows], distance_upper_bound=tolerance)[0]
        return float(self.weights[rows][np.isfinite(distance)].sum() / self.length)

    def _rows_around(self, points: np.ndarray, tolerance: float) -> np.ndarray:
        """Return rising rows that include every sample within ``tolerance`` of the points.

        The points are rounded to a coarse grid first, so that few searches find the same sample.
        """
        spacing = 4 * tolerance
        grid_points = np.unique(np.round(points / spacing), axis=0) * spacing
        # Rounding moves a point by at most √3 / 2 of the spacing.
        nearby = self.index.query_ball_point(grid_points, tolerance + spacing)
        return np.unique(np.concatenate(nearby)).astype(np.int64)


def _cable_scores(gold: _CableSamples, test: _CableSamples, tolerance: float) -> np.ndarray:
    """Return precision, recall and F1 by length, whichever tree the cable belongs to."""
    precision = test.share_near(gold, tolerance)
    recall = gold.share_near(test, tolerance)
    f1 = 2 * precision * recall / ((precision + recall) or 1)
    return np.array([precision, recall, f1])


def _neuron_scores(gold: _CableSamples, test: _CableSamples, tolerance: float) -> np.ndarray:
    """Score each gold tree against its best test tree, and average the scores by gold length."""
    distance, nearest = test.index.query(gold.points, distance_upper_bound=tolerance)
    rows_of_test_tree = {int(test.tree[rows[0]]): rows for rows in rows_by_label(test.tree)}
    # Many gold trees may match one test tree, whose search index is then built only once.
    test_tree_of = cache(lambda label: test.select(rows_of_test_tree[label]))
    scores = np.zeros(3)
    for rows in rows_by_label(gold.tree):
        matched = rows[np.isfinite(distance[rows])]
        if not len(matched):
            continue
        labels, label_of_sample = np.unique(test.tree[nearest[matched]], return_inverse=True)
        length_by_label = np.bincount(label_of_sample, gold.weights[matched])
        gold_tree = gold.select(rows)
        test_tree = test_tree_of(int(labels[length_by_label.argmax()]))
        scores += gold_tree.length / gold.length * _cable_scores(gold_tree, test_tree, tolerance)
    return scores
