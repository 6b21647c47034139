"""Telling neurites from chance rows of debris."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpurecon.assembly.frame import Frame
from gpurecon.assembly.scoring import model_of
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.survey import Survey
from gpurecon.graphs.traversal import child_counts, orient, parent_edges
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest

_LOWEST_BAR, _EVEN_SHARE = 0.03, 0.26  # so that the default `faint_share` gives even odds
_HOPELESS = 0.3  # of the bar; a likelier centreline may still turn out to link others
# Voxels of sure cable. They keep chance runs of a few likely nodes out.
_LEAST_TREE_WORTH = 3.0
_LEAST_TWIG_WORTH = 0.5


def debris_bar(settings: AssemblySettings) -> float:
    """The probability of being a neurite from which cable is worth keeping."""
    share = settings.faint_share
    return _LOWEST_BAR + (1 - _LOWEST_BAR) * share / (share + _EVEN_SHARE)


def drop_debris(curves: Curves, settings: AssemblySettings | None = None) -> Curves:
    """Without the centrelines that the join model takes for debris, spines or doubles.

    Parameters
    ----------
    curves
        Centrelines, in voxels.
    settings
        A `gpurecon.TraceSettings`.

    Returns
    -------
    `Curves`.
    """
    if not len(curves):
        return curves
    frame, origin = Frame.around(curves.points)
    odds = model_of(frame).judge_nodes(
        Survey(replace(curves, points=curves.points - origin), frame)
    )
    return curves.keep(is_hopeful(curves, odds[:, 0], settings or AssemblySettings()))


def is_hopeful(curves: Curves, probability: np.ndarray, settings: AssemblySettings) -> np.ndarray:
    """(n,) the nodes of the centrelines that may be neurites."""
    mean = np.bincount(curves.curve, probability) / np.bincount(curves.curve)
    return (mean > _HOPELESS * debris_bar(settings))[curves.curve]


def worthy_nodes(forest: Forest, worth: np.ndarray) -> np.ndarray:
    """(n,) mask of the parts of each tree that are worth keeping.

    So a weak stretch stays where it links strong ones, and goes where it leads nowhere.
    """
    order = orient(len(forest), parent_edges(forest.parent), forest.roots)[1].tolist()
    parent, gain = forest.parent.tolist(), [*worth.tolist(), 0.0]  # row -1 is nobody
    toll = np.where(child_counts(forest.parent)[forest.parent] > 1, _LEAST_TWIG_WORTH, 0).tolist()
    for node in reversed(order):
        if gain[node] > 0:
            gain[parent[node]] += gain[node]
    keep = [False] * (len(forest) + 1)
    for node in order:
        keep[node] = gain[node] > (toll[node] if keep[parent[node]] else _LEAST_TREE_WORTH)
    return np.array(keep[:-1], bool)
