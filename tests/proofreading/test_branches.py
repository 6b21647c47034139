"""The edits within one tree, on a neuron that is small enough to check by eye."""

from dataclasses import replace

import numpy as np
import pytest

from gpurecon import Forest, InputError
from gpurecon.proofreading import delete_branch, move_soma, reroot, set_soma, set_type

# 8 - 0 - 1 - 2 - 3 - 6 - 7      9 - 10      Node 0 is the soma. Each node's x is its row.
#              \
#               4 - 5
PARENT = [-1, 0, 1, 2, 2, 4, 3, 6, 0, -1, 9]
CELL = Forest(
    [[0, n % 3, n] for n in range(11)], PARENT, [5.0] + [1.0] * 10, [1] + [3] * 8 + [2, 2]
)


def edges(forest):
    pairs = [(child, parent) for child, parent in enumerate(forest.parent) if parent >= 0]
    return {frozenset(forest.points[list(pair), 2].tolist()) for pair in pairs}


def test_a_type_spreads_over_the_subtree_only():
    assert set_type(CELL, 3, "axon").types.tolist() == [1, 3, 3, 2, 3, 3, 2, 2, 3, 2, 2]
    assert set_type(CELL, 0, 4).types.tolist() == [1] + [4] * 8 + [2, 2]
    for kind in ("soma", 1, -3):
        with pytest.raises(InputError, match="no type of neurite"):
            set_type(CELL, 3, kind)


@pytest.mark.parametrize("node", range(11))
def test_rerooting_keeps_every_edge(node):
    rerooted = reroot(CELL, node)
    assert rerooted.roots.tolist() == ([node, 9] if node < 9 else [0, node])
    assert edges(rerooted) == edges(CELL)


def test_a_new_soma_takes_the_place_and_the_radius_of_the_old_one():
    moved = set_soma(CELL, 4)
    assert (np.flatnonzero(moved.is_soma).tolist(), moved.roots.tolist()) == ([4], [4, 9])
    assert (moved.radii[[0, 4]].tolist(), moved.types[0]) == ([1, 5], 3)
    second = set_soma(CELL, 10, radius=3)
    assert (np.flatnonzero(second.is_soma).tolist(), second.radii[10]) == ([0, 10], 3)


def test_a_soma_of_several_nodes_moves_as_one():
    cell = replace(CELL, types=np.where(np.arange(11) == 8, 1, CELL.types))
    shift = move_soma(cell, 5, (7, 1, 4)).points - cell.points
    assert shift[[0, 8]].tolist() == [[7, 0, 0]] * 2
    assert np.count_nonzero(shift) == 2
    with pytest.raises(InputError, match="no soma"):
        move_soma(CELL, 9, (0, 0, 0))


@pytest.mark.parametrize(
    ("forest", "node", "gone"),
    [
        (CELL, 6, {3, 6, 7}),
        (CELL, 2, {1, 2, 3, 4, 5, 6, 7}),
        (CELL, 10, {9, 10}),
        (reroot(CELL, 7), 6, {3, 6, 7}),
        (reroot(CELL, 8), 8, {8}),
    ],
)
def test_a_branch_is_deleted_from_its_fork(forest, node, gone):
    assert set(range(11)) - set(delete_branch(forest, node).points[:, 2]) == gone


@pytest.mark.parametrize("node", [0, -1, 11, 2.5])
def test_a_soma_or_a_missing_row_is_no_branch(node):
    with pytest.raises(InputError, match=r"soma|no row"):
        delete_branch(CELL, node)
