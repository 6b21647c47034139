"""Pruning solved trees: debris, spurs, short trees and bare somas go."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import dijkstra

from gpurecon.assembly.debris import keep_scores, worth_keeping
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.graphs.traversal import adjacency, child_counts, component_labels, parent_edges
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

_FARTHEST_MOVE_NODES = 8  # of an open join whose own node is pruned


def prune(
    forest: Forest, probability: np.ndarray, frame: Frame, settings: AssemblySettings
) -> Forest:
    """Drop the debris, and then what is too short.

    ``probability`` is each node's of being a neurite, and the result carries it. It is NaN for a
    soma, and somas that come last in the forest may be left out.
    """
    probability = np.append(probability, np.full(len(forest) - len(probability), np.nan))
    if settings.costs == "learned":  # the paper's costs judge no node
        forest = replace(forest, neurite_probability=probability)
    scores = np.where(np.isnan(probability), np.inf, keep_scores(probability, settings))
    forest = _keep_nodes(forest, worth_keeping(forest, scores))
    return drop_short_parts(forest, frame, settings)


def drop_short_parts(forest: Forest, frame: Frame, settings: AssemblySettings) -> Forest:
    """Drop spurs and short trees, and then the somas that were found but have no neurite left."""
    if not len(forest):
        return forest
    forest = _drop_spurs(forest, settings.min_branch_vox)
    forest = _drop_short_neurites(forest, settings.min_tree_vox)
    if frame.somas.are_given:
        return forest
    is_bare_soma = (forest.types == SOMA_TYPE) & (child_counts(forest.parent) == 0)
    return forest.select(~is_bare_soma)


def _drop_spurs(forest: Forest, shortest: float) -> Forest:
    """Drop twigs that stand out from their parent's surface by less than ``shortest``.

    The longest twig of a fork stays, or a neurite that ends in two spurs would lose its end.
    """
    edges = parent_edges(forest.parent)
    children = child_counts(forest.parent)
    leaves_a_fork = children[edges[:, 1]] > 1
    section = component_labels(len(forest), edges[~leaves_a_fork])  # from fork to fork or tip
    section_length = np.bincount(section, forest.edge_lengths())
    has_tip = np.bincount(section, children == 0) > 0

    first_nodes, forks = edges[leaves_a_fork].T  # one for each section that leaves a fork
    sections = section[first_nodes]
    length, is_twig = section_length[sections], has_tip[sections]
    longest_at_fork = np.zeros(len(forest))
    np.maximum.at(longest_at_fork, forks, np.where(is_twig, length, np.inf))
    is_short = length < shortest + forest.radii[forks]
    is_spur = is_twig & is_short & (length < longest_at_fork[forks])
    return _keep_nodes(forest, ~np.isin(section, sections[is_spur]))


def _drop_short_neurites(forest: Forest, shortest: float) -> Forest:
    """Drop the trees with too little cable. Each neurite of a soma is judged as a tree."""
    is_soma = forest.types == SOMA_TYPE
    edges = parent_edges(forest.parent)
    edges = edges[~is_soma[edges[:, 1]]]
    neurite = component_labels(len(forest), edges)
    children = edges[:, 0]
    cable = np.bincount(neurite[children], forest.edge_lengths()[children], len(forest))
    return _keep_nodes(forest, is_soma | (cable >= shortest)[neurite])


def _keep_nodes(forest: Forest, is_kept: np.ndarray) -> Forest:
    """Select the nodes in a mask. An open join that loses a node moves to the nearest kept one."""
    joins = forest.joins
    if joins is not None and is_kept.any():
        graph = adjacency(len(forest), parent_edges(forest.parent))
        _, _, nearest_kept = dijkstra(
            graph,
            directed=False,
            indices=np.flatnonzero(is_kept),
            return_predecessors=True,
            limit=_FARTHEST_MOVE_NODES,
            min_only=True,
        )
        moved = nearest_kept[joins.nodes]  # negative where none is near
        stays = joins.are_made(forest.parent) | (moved < 0).any(1)
        nodes = np.where(stays[:, None], joins.nodes, moved)
        forest = replace(forest, joins=replace(joins, nodes=nodes))
    return forest.select(is_kept)
