import numpy as np
import pytest
from shapes import polylines

from gpurecon import Forest, InputError

THREE = polylines([[0, 0, 0], [0, 0, 5]], [[0, 10, 0], [0, 10, 100]], [[0, 14, 50], [0, 34, 50]])


def test_longest_trees_come_first():
    assert [tree.cable_length for tree in THREE.longest_trees(2)] == [100, 20]


def test_the_tree_at_a_point_is_found_by_its_cable_not_its_nodes():
    assert THREE.tree_at([0, 11, 50]).cable_length == 100


def test_rooting_at_the_soma_keeps_every_edge():
    forest = Forest(np.arange(15).reshape(5, 3), [-1, 0, 1, 2, 3], types=[2, 2, 1, 3, 3])
    assert forest.rooted_at_somas().parent.tolist() == [1, 2, -1, 2, 3]


def test_units_convert_there_and_back():
    there = THREE.in_units("um", (2, 0.5, 0.5))
    assert there.cable_length == 62.5
    np.testing.assert_allclose(there.in_units("voxel").points, THREE.points)


@pytest.mark.parametrize("arguments", [([[0, 0]], [-1]), ([[0, 0, 0]], [3])])
def test_wrong_shapes_and_parents_are_refused(arguments):
    with pytest.raises(InputError):
        Forest(*arguments)
