import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from shapes import polylines

import gpurecon
from gpurecon import scenes, tracing
from gpurecon.assembly.pipeline import score_joins
from gpurecon.assembly.regions import driver, expand
from gpurecon.assembly.regions.sources import Centrelines, NodeCounts
from gpurecon.graphs.traversal import sum_beyond, trunk_order
from gpurecon.structures.boxes import is_within


@pytest.mark.parametrize("options", [{}, {"block_size": 48}, {"block_size": 48, "workers": 1}])
def test_regions_give_the_trees_of_one_piece(options, monkeypatch):
    image, truth = scenes.neuron()
    field, somas = gpurecon.render_field(truth, image.shape), truth.points[truth.is_soma]
    whole = gpurecon.trace_field(field, somas=somas, block_size=options.get("block_size"))
    for module in (driver, expand):
        monkeypatch.setattr(module, "REGION_NODES", len(whole) // 4)
    parted = gpurecon.trace_field(field, somas=somas, **options)
    assert parted.is_in_order
    assert gpurecon.compare(whole, parted, tolerance=1)["neuron_f1"] > 0.99
    assert (len(parted.roots), parted.is_soma.sum()) == (len(whole.roots), 1)
    doubts = [tracing.uncertain_joins(forest)["doubt"].sum() for forest in (whole, parted)]
    assert doubts[1] == pytest.approx(doubts[0], rel=0.25)


@pytest.mark.parametrize("way", [1, -1])
def test_merged_key_nodes_know_the_cable_between_them_whichever_way_it_ran(way, monkeypatch):
    forks = [[[30, 31, x], [30, 70, x + 20]] for x in (40, 150, 330, 420, 560)]
    drawn = polylines([[30, 30, 5], [30, 30, 635]][::way], *forks)
    curves = tracing.Curves.from_runs(drawn.points, drawn.tree_labels()).resampled()
    monkeypatch.setattr(driver, "REGION_NODES", 400)
    frame = tracing.Frame((64, 96, 640))
    graph = score_joins(Centrelines(curves, frame.trails), frame, gpurecon.TraceSettings()).graph
    before, after = graph.curves.edges.T
    chords = np.linalg.norm(graph.curves.points[after] - graph.curves.points[before], axis=1)
    assert chords.max() > 50
    np.testing.assert_allclose(graph.cable.lengths[after], chords, atol=1.5)


def test_regions_fill_the_volume_once_and_hold_few_nodes(rng):
    cells = np.unique(rng.integers(0, (3, 20, 9), (200, 3)), axis=0)
    counts = rng.integers(0, driver.REGION_NODES // 3, len(cells))
    cores = [
        tile.core for tile in driver.region_tiles(NodeCounts(cells, counts, 10), (30, 200, 85))
    ]
    assert (
        sum(is_within(np.argwhere(np.ones((30, 200, 85)))[::7], core) for core in cores) == 1
    ).all()
    assert max(counts[is_within(10 * cells, core)].sum() for core in cores) <= driver.REGION_NODES


def test_a_forest_in_order_is_written_without_a_copy(tmp_path):
    line = gpurecon.Forest(np.zeros((200_000, 3)), np.arange(200_000) - 1)
    tracemalloc.start()
    line.write_swc(tmp_path / "a.swc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 56 * len(line)  # what the forest itself takes
    assert not replace(line, parent=np.r_[1, -1, line.parent[2:]]).is_in_order


@given(st.lists(st.integers(0, 100), max_size=40))
def test_sums_and_walks_on_random_trees(draws):
    parent = np.array([draw % (row + 1) - 1 for row, draw in enumerate(draws)], np.int64)
    sizes = np.ones(len(parent) + 1)
    for node in reversed(range(len(parent))):
        sizes[parent[node]] += sizes[node]
    np.testing.assert_array_equal(sum_beyond(parent, np.ones(len(parent))), sizes[:-1])
    place = np.argsort(trunk_order(parent, np.ones(len(parent))))
    for node in np.flatnonzero(parent >= 0):
        assert 0 < place[node] - place[parent[node]] < sizes[parent[node]]
