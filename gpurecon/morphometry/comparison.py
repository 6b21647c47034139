"""How well a tracing agrees with a gold standard, and how clearly an image shows it."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
from scipy.ndimage import binary_dilation
from scipy.spatial import KDTree

from gpurecon.errors import InputError
from gpurecon.graphs.traversal import rows_by_label
from gpurecon.structures.forest import Forest
from gpurecon.structures.volume import as_volume

__all__ = ["compare", "signal_to_noise"]

logger = logging.getLogger(__name__)

_MOST_CABLE = 2e8  # its samples would fill the memory
_SIGNAL_RADIUS_VOX = 3  # PointTree's, for eq. 62–67


def compare(gold: Forest, test: Forest, *, tolerance: float = 3.0) -> dict[str, float]:
    """Precision, recall and F1, of cable and of neurons.

    Cable is correct where it lies within ``tolerance`` of the other tracing, whatever it is joined
    to. For the neuron scores each gold tree is compared only with the test tree that follows most
    of it, and the scores are averaged by gold length; so breaks and wrong joins both cost.

    The tolerance is in the gold tracing's units. If both say their units, the test is converted.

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
    if not 0 < tolerance < np.inf:
        raise InputError(f"the tolerance must be above 0, not {tolerance}")
    if gold.units and test.units:
        test = test.in_units(gold.units, test.voxel_size or gold.voxel_size)
    elif test.units == "um":
        logger.warning('the test is in µm; if the gold is in voxels, trace with `units="voxel"`')
    golds, tests = _Cable(gold), _Cable(test)
    cable, neuron = np.zeros(3), np.zeros(3)
    if golds.length and tests.length:
        cable = _scores(golds, tests, tolerance)
        distance, nearest = tests.index.query(golds.points, distance_upper_bound=tolerance)
        test_trees = {int(tests.tree[rows[0]]): rows for rows in rows_by_label(tests.tree)}
        for rows in rows_by_label(golds.tree):
            near = rows[np.isfinite(distance[rows])]
            if len(near):
                match = np.bincount(tests.tree[nearest[near]], golds.weights[near]).argmax()
                one, other = _Cable(golds, rows), _Cable(tests, test_trees[int(match)])
                neuron += one.length / golds.length * _scores(one, other, tolerance)
    names = [f"{k}_{n}" for k in ("cable", "neuron") for n in ("precision", "recall", "f1")]
    return dict(zip(names, np.round([*cable, *neuron], 4).tolist(), strict=True))


class _Cable:
    """Points at most one unit apart along a forest, or some ``rows`` of such points."""

    def __init__(self, source: Forest | _Cable, rows: np.ndarray | None = None) -> None:
        if isinstance(source, Forest):
            if source.cable_length > _MOST_CABLE:
                raise InputError("over 200 million units of cable; scale both to µm or voxels")
            points, weights, node = source.sample_cable(1.0)
            tree = source.tree_labels()[node]
        else:
            points, weights, tree = source.points[rows], source.weights[rows], source.tree[rows]
        self.points: np.ndarray = points
        self.weights: np.ndarray = weights
        self.tree: np.ndarray = tree
        self.length, self.index = float(weights.sum()), KDTree(points)

    def share_near(self, other: _Cable, tolerance: float) -> float:
        distance = other.index.query(self.points, distance_upper_bound=tolerance)[0]
        return float(self.weights[np.isfinite(distance)].sum() / self.length)


def _scores(gold: _Cable, test: _Cable, tolerance: float) -> np.ndarray:
    precision, recall = test.share_near(gold, tolerance), gold.share_near(test, tolerance)
    return np.array([precision, recall, 2 * precision * recall / ((precision + recall) or 1)])


def signal_to_noise(image: Any, gold: Forest, *, channel: int | None = None) -> float:
    """PointTree's SNR in dB: 10 log₁₀(mean on the centrelines / deviation of the background).

    The background is all that lies over three voxels from a centreline. A tracing that does not
    say its units is taken to be in voxels. A background without noise gives infinity.

    Parameters
    ----------
    image
        A `Volume` or an array.
    gold
        Its tracing.
    channel
        Which of several, from 0.

    Returns
    -------
    The ratio in dB.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    volume = as_volume(image)
    pixels = np.asarray(volume.channel(channel))
    if gold.units == "um":
        gold = gold.in_units("voxel", gold.voxel_size or volume.full_voxel_size)
    voxels = gold.sample_cable(0.5)[0].round().astype(np.int64)
    voxels = voxels[((voxels >= 0) & (voxels < pixels.shape)).all(1)]
    if not len(voxels):
        raise InputError(f"{volume.name}: the gold tracing lies outside it; give it in voxels")
    centre = np.zeros(pixels.shape, bool)
    centre[tuple(voxels.T)] = True
    span = np.arange(-_SIGNAL_RADIUS_VOX, _SIGNAL_RADIUS_VOX + 1) ** 2
    ball = span[:, None, None] + span[:, None] + span <= _SIGNAL_RADIUS_VOX**2
    background = pixels[~binary_dilation(centre, ball)]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.nanmean(pixels[centre], dtype=float) / np.nanstd(background, dtype=float)
        return float(10 * np.log10(ratio))
