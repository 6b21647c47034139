"""How well two arms match in brightness and calibre, against what is usual in this volume."""

from __future__ import annotations

import numpy as np

from gpurecon.assembly.features.nodes import BRIGHTNESS, CALIBRE, NodeFeatures
from gpurecon.assembly.join_graph import BOTH_DIRECTIONS

_WINDOWS = np.array([(3, 15), (3, 60)])  # nodes along an arm, clear of what it meets
_MEASURES = [BRIGHTNESS, CALIBRE]
_SAMPLED_NODES = 2000
_PRIOR_VARIANCE = 0.05
_PRIOR_SAMPLES = 5  # how many samples that guess counts for
_LEAST_VARIANCE = 0.005  # 7%: no measurement is finer


def likeness_inputs(
    features: NodeFeatures, nodes: np.ndarray, arm_directions: np.ndarray
) -> np.ndarray:
    """Compare each side's main arm with both arms of the other side.

    ``nodes`` is (m, side) and ``arm_directions`` (m, side, arm). The result is (m, side, arm,
    window, measure, 2): the difference, and the log-likelihood ratio of one neurite against two if
    differences are normally distributed. Both are compressed.
    """
    within, between = _variances(features)
    means = features.arm_means(nodes[..., None], arm_directions, _WINDOWS)[..., _MEASURES]
    difference = np.abs(means[:, :, :1] - means[:, ::-1])

    # The mean over an arm that is shorter than its window is less certain.
    arm_lengths = features.arm_lengths(nodes[..., None], arm_directions)[..., None, None]
    variances = within * np.sqrt(np.maximum(_WINDOWS[:, 1:] / (arm_lengths + 1), 1))
    if_one = variances[:, :, :1] + variances[:, ::-1] + _LEAST_VARIANCE
    if_two = if_one + 2 * between
    log_ratio = (np.log(if_two / if_one) - difference**2 * (1 / if_one - 1 / if_two)) / 2
    return np.stack([np.sqrt(difference), np.arcsinh(log_ratio)], -1)


def _variances(features: NodeFeatures) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the (window, measure) variances within one neurite, and between neurites.

    The two arms of any node are of one neurite, so their difference gives the first.
    """
    count = len(features.positions)
    nodes = np.arange(0, count, 1 + count // _SAMPLED_NODES)
    arms = features.arm_means(nodes[:, None], BOTH_DIRECTIONS, _WINDOWS)[..., _MEASURES]
    is_long_enough = features.curves.to_ends[nodes, None, None] >= 0.6 * _WINDOWS[:, 1:]
    squares = np.minimum((arms[:, 0] - arms[:, 1]) ** 2 / 2, 1) * is_long_enough
    samples = is_long_enough.sum(0) + _PRIOR_SAMPLES
    within = (squares.sum(0) + _PRIOR_VARIANCE * _PRIOR_SAMPLES) / samples
    between = np.maximum(arms.mean(1).var(0) - within / 2, _LEAST_VARIANCE)
    return within, between
