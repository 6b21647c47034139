"""The last touches: spurs and specks go, and stray twigs find their tree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import dijkstra

from gpurecon.assembly.branches import weigh_branches
from gpurecon.assembly.candidates import TIP
from gpurecon.assembly.debris import worthy_nodes
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.sections import sections
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.stems import with_types
from gpurecon.assembly.survey import Survey
from gpurecon.graphs.traversal import (
    Unions,
    adjacency,
    child_counts,
    component_labels,
    orient,
    parent_edges,
)
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

_STAND_IN_NODES = 8  # an open join moves this far at most when its own node is pruned


def tidy_forest(
    forest: Forest, shape: Sequence[int] | Frame, settings: AssemblySettings | None = None
) -> Forest:
    """Adopt stray twigs, then drop short spurs and short trees from a forest in voxels.

    Parameters
    ----------
    forest
        A `Forest`.
    shape
        The volume's (z, y, x) shape, or a `Frame`.
    settings
        A `gpurecon.TraceSettings`.

    Returns
    -------
    A `Forest`.
    """
    settings, frame = settings or AssemblySettings(), Frame.of(shape)
    return without_scraps(_adopt_strays(forest, frame, settings), frame, settings)


def finished(forest: Forest, worth: np.ndarray, frame: Frame, settings: AssemblySettings) -> Forest:
    """Without debris and scraps, and with its SWC types."""
    forest = pruned(forest, worthy_nodes(forest, worth))
    return with_types(without_scraps(forest, frame, settings), frame.depth)


def without_scraps(forest: Forest, frame: Frame, settings: AssemblySettings) -> Forest:
    """Without spurs, short trees, and somas that have no neurite."""
    if not len(forest):
        return forest
    forest = _without_spurs(forest, settings.min_branch_vox)
    is_soma, edges = forest.types == SOMA_TYPE, parent_edges(forest.parent)
    edges = edges[~is_soma[edges[:, 1]]]  # each of a soma's neurites is judged as a tree
    neurite = component_labels(len(forest), edges)
    cable = np.bincount(neurite[edges[:, 0]], forest.edge_lengths()[edges[:, 0]], len(forest))
    forest = pruned(forest, is_soma | (cable >= settings.min_tree_vox)[neurite])
    is_bare = (forest.types == SOMA_TYPE) & (child_counts(forest.parent) == 0)
    return forest if frame.somas.are_given else forest.select(~is_bare)


def pruned(forest: Forest, kept: np.ndarray) -> Forest:
    """The nodes in a mask. An open join that loses a node goes to the nearest that is left."""
    joins = forest.joins
    if joins is not None and kept.any():
        graph = adjacency(len(forest), parent_edges(forest.parent))
        sources = np.flatnonzero(kept)
        nearest = dijkstra(graph, False, sources, True, limit=_STAND_IN_NODES, min_only=True)[2]
        nodes = nearest[joins.nodes]
        stays = joins.are_made(forest.parent) | (nodes < 0).any(1)
        nodes = np.where(stays[:, None], joins.nodes, nodes)
        forest = replace(forest, joins=replace(joins, nodes=nodes))
    return forest.select(kept)


def _adopt_strays(forest: Forest, frame: Frame, settings: AssemblySettings) -> Forest:
    """Hang each tree without a soma from the tree that one of its ends is likely to branch from."""
    curves, node = sections(forest)
    if not len(curves):
        return forest
    candidates, scores = weigh_branches(Survey(curves, frame), settings)
    joins, tree = node[candidates.rows], forest.tree_labels()
    degree = np.bincount(parent_edges(forest.parent).ravel(), minlength=len(forest))
    is_loose = (candidates.kinds[:, 0] == TIP) & (degree[joins[:, 0]] == 1)
    likely = np.flatnonzero(is_loose & (scores.evidence > 0) & (candidates.soma < 0))
    size = forest.tree_lengths()
    size[tree[forest.types == SOMA_TYPE]] = np.inf
    families, adopted = Unions(len(size)), []
    for join in likely[np.argsort(-scores.direct[likely], kind="stable")].tolist():
        child, host = sorted(map(families.find, tree[joins[join]].tolist()), key=size.__getitem__)
        if np.isfinite(size[child]) and families.unite(host, child):
            adopted.append(join)
    roots = [root for root in forest.roots.tolist() if families.find(tree[root]) == tree[root]]
    edges = np.concatenate([parent_edges(forest.parent), joins[adopted]])
    return replace(forest, parent=orient(len(forest), edges, np.array(roots, np.int64))[0])


def _without_spurs(forest: Forest, shortest: float) -> Forest:
    """Drop twigs that stand out from their parent's surface by less than ``shortest``."""
    edges = parent_edges(forest.parent)
    children = child_counts(forest.parent)
    from_fork = children[edges[:, 1]] > 1
    section = component_labels(len(forest), edges[~from_fork])
    length = np.bincount(section, forest.edge_lengths())
    is_twig = np.bincount(section, children == 0) > 0
    first, fork = edges[from_fork].T
    longest = np.zeros(len(forest))
    np.maximum.at(longest, fork, np.where(is_twig, length, np.inf)[section[first]])
    own = length[section[first]]
    spurs = is_twig[section[first]] & (own < shortest + forest.radii[fork]) & (own < longest[fork])
    return pruned(forest, ~np.isin(section, section[first[spurs]]))
