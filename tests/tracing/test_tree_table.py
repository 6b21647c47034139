"""How sure each tree is, and what kind of tree it is."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from shapes import polylines

import gpurecon
from gpurecon import Forest
from gpurecon.assembly.editing.extension import with_path
from gpurecon.tracing import cut_edge, delete_tree


def test_the_table_follows_the_swc_file_and_sets_neurons_apart(tmp_path):
    # The rows of the three trees are interleaved, and one child comes before its parent.
    points = [[0, 0, 5], [0, 9, 0], [0, 0, 0], [0, 20, 0], [0, 9, 100], [0, 20, 30]]
    forest = Forest(points, [2, -1, -1, -1, 1, 3], types=[2, 2, 2, 1, 2, 3], units="voxel")
    forest = replace(forest, neurite_probability=[0.5, 0.9, 0.7, np.nan, 1.0, 0.8])
    forest.save(tmp_path / "a.swc")
    table, saved = pd.read_csv(tmp_path / "a.trees.csv"), gpurecon.read_swc(tmp_path / "a.swc")
    assert table["kind"].tolist() == ["piece", "fibre", "neuron"]
    assert table["probability"].tolist() == pytest.approx([0.6, 0.95, 0.8])
    assert table[["z", "y", "x"]].to_numpy().tolist() == saved.points[saved.roots].tolist()
    assert table["cable_length"].tolist() == [5, 100, 30]
    assert saved.tree_table()["probability"].isna().all()  # an SWC file does not hold it
    assert Forest.empty().tree_table().empty


def test_the_probabilities_stay_with_their_nodes_through_edits():
    line = polylines([[0, 0, x] for x in range(4)])
    forest = cut_edge(replace(line, neurite_probability=[1, 1, 0.5, 0.25]), 2)
    assert forest.tree_probabilities().tolist() == [1, 0.375]
    assert delete_tree(forest, 0).tree_probabilities().tolist() == [0.375]
    longer = with_path(forest, 3, np.array([[0, 0, 3], [0, 0, 4]]))
    np.testing.assert_equal(
        Forest.concatenate([line, longer]).tree_probabilities(), [np.nan, 1, 0.375]
    )


def test_trees_on_true_axons_are_surer_than_those_on_debris(block):
    image, truth = block
    forest = gpurecon.trace(image, settings=gpurecon.TraceSettings(faint_share=0, min_tree_vox=0))
    is_true = np.array([truth.edge_distances(point).min() < 3 for point in forest.points])
    probability = forest.neurite_probability
    assert np.nanmean(probability[is_true]) > 0.9 > np.nanmean(probability[~is_true])
    assert (forest.tree_probabilities()[forest.tree_lengths() > 50] > 0.8).all()
