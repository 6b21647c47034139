"""Preparing a neuron for an archive or a simulator. A tree's soma must be its root."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpurecon.errors import SettingsError
from gpurecon.graphs.traversal import child_counts, component_labels, parent_edges, sum_to_root
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

MOST_RESAMPLED_NODES = 20_000_000  # a few GB of memory; 20 m of axon at a step of 1 µm
_STEM_SHARE = 0.02  # of the way to the soma: it hardly adds cable, and outlasts SWC's rounding


def prune_twigs(forest: Forest, shortest: float) -> Forest:
    """Remove the terminal branches that are shorter than ``shortest``, until none is left.

    Of a fork that has only such branches the longest stays, so a neurite keeps its end. A neurite
    that has no fork is measured from its first node, and is removed if it is too short.
    """
    while True:
        is_soma = forest.is_soma
        edges = parent_edges(forest.parent)
        edges = edges[~is_soma[edges[:, 0]]]
        children = child_counts(forest.parent)
        starts_branch = (children[edges[:, 1]] > 1) | is_soma[edges[:, 1]]
        branch = component_labels(len(forest), edges[~starts_branch])
        cable = np.where(is_soma[forest.parent], 0, forest.edge_lengths())

        first_nodes, forks = edges[starts_branch].T
        branches = branch[first_nodes]
        lengths = np.bincount(branch, cable)[branches]
        is_terminal = np.bincount(branch, children == 0)[branches] > 0
        longest_first = np.argsort(np.where(is_terminal, -lengths, -np.inf), kind="stable")
        is_main = np.zeros(len(branches), bool)  # one at each fork
        is_main[longest_first[np.unique(forks[longest_first], return_index=True)[1]]] = True
        is_twig = is_terminal & (lengths < shortest) & (~is_main | is_soma[forks])
        if not is_twig.any():
            return forest
        forest = forest.select(~np.isin(branch, branches[is_twig]))


def resample(forest: Forest, step: float) -> Forest:
    """Space the nodes of each branch evenly along it, at most ``step`` apart.

    Roots, forks, tips, somas, each neurite's first node, and the places where the type changes
    stay where they are. Radii are interpolated. Corners are cut, so the cable gets shorter.
    """
    if forest.cable_length > MOST_RESAMPLED_NODES * step:
        raise SettingsError(
            f"a step of {step} gives over {MOST_RESAMPLED_NODES:,} nodes; choose a longer one"
        )
    edges = parent_edges(forest.parent)
    child, parent = edges.T
    is_soma = forest.is_soma
    is_fixed = (child_counts(forest.parent) != 1) | (forest.parent < 0) | is_soma
    is_fixed[parent[forest.types[child] != forest.types[parent]]] = True
    is_fixed[child[is_soma[parent]]] = True

    # A stretch is the nodes after one fixed node, up to and including the next.
    stretch = component_labels(len(forest), edges[~is_fixed[parent]])
    depth = sum_to_root(forest.parent, np.ones(len(forest), np.int64))
    nodes = child[np.lexsort((depth[child], stretch[child]))]
    stretches = np.split(nodes, np.flatnonzero(is_fixed[nodes]) + 1)[:-1]

    values = np.column_stack([forest.points, forest.radii])  # z, y, x and radius
    lengths = forest.edge_lengths()
    new_parent = forest.parent.copy()
    added_values, added_parents, added_types = [], [], []
    next_row = len(forest)
    for rows in stretches:
        start, end = forest.parent[rows[0]], rows[-1]
        along = np.append(0, lengths[rows].cumsum())
        is_cable = not (is_soma[start] or is_soma[end])
        count = max(int(np.ceil(along[-1] / step - 1e-9)) - 1, 0) if is_cable else 0
        places = np.linspace(0, along[-1], count + 2)[1:-1]
        columns = values[np.append(start, rows)].T
        added_values.append(np.column_stack([np.interp(places, along, c) for c in columns]))
        chain = np.append(start, next_row + np.arange(count))
        added_parents.append(chain[:-1])
        added_types.append(np.full(count, forest.types[end]))
        new_parent[end] = chain[-1]
        next_row += count

    values = np.concatenate([values, *added_values])
    with_added = replace(
        forest,
        points=values[:, :3],
        parent=np.concatenate([new_parent, *added_parents]),
        radii=values[:, 3],
        types=np.concatenate([forest.types, *added_types]),
        joins=None,
    )
    return with_added.select(np.append(is_fixed, np.ones(next_row - len(forest), bool)))


def with_stems_of_two_nodes(forest: Forest) -> Forest:
    """Put a node just before each neurite's first, if that is already a fork or a tip.

    NEURON's Import3d cannot make a section of one node. It would measure it from the soma's centre,
    or merge it into a branch.
    """
    is_soma, parent = forest.is_soma, forest.parent
    is_first = ~is_soma & (parent >= 0) & is_soma[parent]
    lone = np.flatnonzero(is_first & (child_counts(parent) != 1))
    if not len(lone):
        return forest
    # Each lone node is doubled. Its parent and its join to the soma stay with the first copy.
    source = np.sort(np.append(np.arange(len(forest)), lone))
    first_copy = lone + np.arange(len(lone))
    doubled = forest.select(source)  # in which children and joins refer to the second copy
    somas = doubled.parent[first_copy]
    doubled.points[first_copy] += _STEM_SHARE * (doubled.points[somas] - doubled.points[first_copy])
    doubled.parent[first_copy + 1] = first_copy
    if doubled.joins is not None:
        nodes = doubled.joins.nodes
        nodes -= np.isin(nodes, first_copy + 1) & doubled.is_soma[nodes[:, ::-1]]
    return doubled


def with_three_point_soma(tree: Forest) -> Forest:
    """Replace the soma at the root of one tree by NeuroMorpho.Org's three points.

    Those are the centre, and a point one radius from it to each side in y. All neurites leave the
    centre. The radius of a soma of several nodes is the largest of their radii, or their mean
    distance from the centre if that is more, as it is for an outline.
    """
    root, is_soma = tree.roots[0], tree.is_soma
    edges = parent_edges(tree.parent)
    body = component_labels(len(tree), edges[is_soma[edges].all(1)])
    is_body = body == body[root]
    centre = tree.points[is_body].mean(0)
    spread = np.linalg.norm(tree.points[is_body] - centre, axis=1).mean()
    radius = np.fmax.reduce(tree.radii[is_body], initial=spread)

    neurites = tree.select(~is_body)
    sides = np.array([[0, 0, 0], [0, -1, 0], [0, 1, 0]])
    return replace(
        tree,
        points=np.concatenate([centre + radius * sides, neurites.points]),
        parent=np.append([-1, 0, 0], np.where(neurites.parent < 0, 0, neurites.parent + 3)),
        radii=np.append([radius] * 3, neurites.radii),
        types=np.append([SOMA_TYPE] * 3, neurites.types),
        joins=None,
    )
