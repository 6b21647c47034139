"""The last touches: spurs and specks go, and stray twigs find their tree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.frame import Frame
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.graphs.traversal import Unions, child_counts, component_labels, orient, parent_edges
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

_FACE_VOX = 2.0
_SCRAP_VOX = 50.0
_FORK_WORTH_VOX = 15.0
_LONE_FORK_WORTH_VOX = 100.0
_BUSHY_FORKS = 3
_REACH_VOX = 5.0
_LONE_REACH_VOX = 9.0
_FEW_TREES = 5
_LONG_TREE_VOX = 80.0
_SURROUNDINGS_VOX = 80.0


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
    if not len(forest):
        return forest
    forest = _without_spurs(_adopt_strays(forest, frame.shape), settings.min_branch_vox)
    is_soma, edges = forest.types == SOMA_TYPE, parent_edges(forest.parent)
    edges = edges[~is_soma[edges[:, 1]]]  # each of a soma's neurites is judged as a tree
    neurite = component_labels(len(forest), edges)
    cable = np.bincount(neurite[edges[:, 0]], forest.edge_lengths()[edges[:, 0]], len(forest))
    forest = forest.select(is_soma | (cable >= settings.min_tree_vox)[neurite])
    is_bare = (forest.types == SOMA_TYPE) & (child_counts(forest.parent) == 0)
    return forest if frame.somas.are_given else forest.select(~is_bare)


def _adopt_strays(forest: Forest, shape: Sequence[int]) -> Forest:
    """A tree that reaches no face comes from somewhere: join it to the tree nearest to it.

    Among many neurons that is only safe for a scrap. Among few, it is for any bushy piece.
    """
    tree, cable = forest.tree_labels(), forest.tree_lengths()
    degree = np.bincount(parent_edges(forest.parent).ravel(), minlength=len(forest))
    forks = np.bincount(tree, degree > 2)
    at_face = (forest.points < _FACE_VOX) | (forest.points > np.subtract(shape, 1 + _FACE_VOX))
    alone = np.clip(2 - _company(forest, tree, cable) / _FEW_TREES, 0, 1)
    stray = cable < _SCRAP_VOX + forks * (_FORK_WORTH_VOX + _LONE_FORK_WORTH_VOX * alone)
    stray &= np.bincount(tree, at_face.any(1) & (degree == 1)) <= (alone == 1) * (
        forks >= _BUSHY_FORKS
    )
    is_soma = forest.types == SOMA_TYPE
    stray[tree[is_soma]] = False
    rows = np.flatnonzero(stray[tree] & ((degree == 1) | (forks >= _BUSHY_FORKS)[tree]))
    near = KDTree(forest.points[rows]).sparse_distance_matrix(
        KDTree(forest.points), _LONE_REACH_VOX, output_type="ndarray"
    )
    own = tree[rows[near["i"]]]
    reach = _REACH_VOX + (_LONE_REACH_VOX - _REACH_VOX) * alone[own]
    near = near[(own != tree[near["j"]]) & (near["v"] <= reach) & ~is_soma[near["j"]]]
    near = near[np.lexsort((near["j"], near["i"], near["v"]))]
    joins = np.column_stack([rows[near["i"]], near["j"]])
    joins = joins[np.sort(np.unique(tree[joins], axis=0, return_index=True)[1])]
    families, adopted = Unions(len(cable)), []
    for join, (child, host) in enumerate(tree[joins].tolist()):
        child, host = families.find(child), families.find(host)
        if stray[child] and families.unite(host, child):
            adopted.append(join)
    roots = [root for root in forest.roots.tolist() if families.find(tree[root]) == tree[root]]
    edges = np.concatenate([parent_edges(forest.parent), joins[adopted]])
    return replace(forest, parent=orient(len(forest), edges, np.array(roots, np.int64))[0])


def _company(forest: Forest, tree: np.ndarray, cable: np.ndarray) -> np.ndarray:
    """For each tree, how many long trees pass near its root."""
    rows = np.flatnonzero(cable[tree] > _LONG_TREE_VOX)[::16]
    around = KDTree(forest.points[rows]).query_ball_point(
        forest.points[forest.roots], _SURROUNDINGS_VOX
    )
    counts = np.zeros(len(cable))
    counts[tree[forest.roots]] = [len(np.unique(tree[rows[near]])) for near in around]
    return counts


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
    return forest.select(~np.isin(section, section[first[spurs]]))
