"""From a probability at each node to answers that change only at forks, and seldom."""

from __future__ import annotations

import numpy as np

from gpurecon.graphs.traversal import component_labels, orient, parent_edges
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

_CHANGE_COST_VOX = 20.0  # chosen: the penalty for each change of type, as margin times length


def choose_sections(outline: Forest, margins: np.ndarray) -> np.ndarray:
    """Return the (n,) mask of nodes that get a yes. A soma never gets one.

    ``margins`` holds each node's probability less the threshold for a yes. The mask has the highest
    sum of margin times length, less a cost for each change of answer within a neurite. It is the
    same along each unbranched section, as MorphIO and NeuroM require of types.
    """
    is_soma = outline.types == SOMA_TYPE
    edges = parent_edges(outline.parent)
    is_fork = np.bincount(edges.ravel(), minlength=len(outline)) > 2
    edges = edges[~is_soma[edges[:, 1]]]
    leaves_fork = is_fork[edges[:, 1]]
    section = component_labels(len(outline), edges[~leaves_fork])
    gains = np.bincount(section, margins * outline.edge_lengths() * ~is_soma)
    parent = np.full(len(gains), -1)
    parent[section[edges[leaves_fork, 0]]] = section[edges[leaves_fork, 1]]
    return _best_answers(parent, gains)[section]


def _best_answers(parent: np.ndarray, own_gains: np.ndarray) -> np.ndarray:
    """Return the best answers for a tree of sections, given what each gains by a yes over a no.

    This is the Viterbi algorithm on a tree. A subtree passes its gain up to its parent, but no more
    than the cost of a change, for which it could have its own answer whatever the parent's is.
    """
    order = orient(len(parent), parent_edges(parent), np.flatnonzero(parent < 0))[1].tolist()
    above, gains = parent.tolist(), [*own_gains.tolist(), 0.0]  # the spare entry is the parent -1
    for section in reversed(order):
        gains[above[section]] += max(-_CHANGE_COST_VOX, min(gains[section], _CHANGE_COST_VOX))
    answers = [False] * len(parent)
    for section in order:
        follows_parent = above[section] >= 0 and abs(gains[section]) <= _CHANGE_COST_VOX
        answers[section] = answers[above[section]] if follows_parent else gains[section] > 0
    return np.array(answers, bool)
