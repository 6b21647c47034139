from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree
from shapes import polylines

import gpurecon
from benchmarks.scorers import yardstick
from gpurecon import Forest, compare

LINE = polylines([[5, 5, 0], [5, 5, 99]])


@pytest.mark.parametrize("tolerance", [1.0, 3.0])
def test_agrees_with_the_yardstick(data, rng, tolerance):
    gold = gpurecon.read_swc(data / "dense-axons" / "crowd_8000_3.swc")
    cut = gold.select(rng.random(len(gold)) < 0.95)
    test = replace(cut, points=cut.points + rng.normal(0, 1, cut.points.shape))
    expected = yardstick.score(gold, test, tolerance)
    assert compare(gold, test, tolerance=tolerance) == pytest.approx(expected, abs=1e-4)


def test_a_wrong_join_costs_neuron_precision_only():
    gold = polylines([[0, 0, 0], [0, 0, 100]], [[0, 0, 100], [0, 100, 100]])
    scores = compare(gold, Forest(gold.points, [-1, 0, 1, 2]), tolerance=0.1)
    assert (scores["cable_f1"], scores["neuron_recall"]) == (1, 1)
    # Of the other neuron's cable, the 0.1 next to the corner is within the tolerance.
    assert scores["neuron_precision"] == 0.5005


@pytest.mark.parametrize("tolerance", [0.9, 0.25, 0.01])
def test_tolerances_under_one_unit(tolerance):
    def line(nodes, y):
        return polylines([[0, y, x] for x in np.linspace(0, 20, nodes)])

    assert compare(line(2, 0), line(30, 0.9 * tolerance), tolerance=tolerance)["cable_f1"] == 1
    assert compare(line(2, 0), line(30, 1.1 * tolerance), tolerance=tolerance)["cable_f1"] == 0


def test_a_tolerance_that_would_fill_the_memory_is_refused():
    with pytest.raises(gpurecon.InputError, match="raise `tolerance`"):
        compare(LINE, LINE, tolerance=1e-9)


def test_many_gold_trees_in_one_test_tree_agree_with_the_yardstick_in_linear_work(monkeypatch):
    y, x = np.indices((200, 10)).reshape(2, -1)
    points = np.column_stack([0 * x, 8.0 * y, 2.0 * x])
    apart, joined = np.arange(2000) - 1, np.arange(2000) - 1
    apart[::10], joined[10::10] = -1, 10 * np.arange(199)
    gold, test = Forest(points, apart), Forest(points + 0.7, joined)
    handled = []

    class CountingTree(KDTree):
        def __init__(self, points):
            handled.append(len(points))
            super().__init__(points)

        def query(self, points, **options):
            handled.append(len(points))
            return super().query(points, **options)

    monkeypatch.setattr("gpurecon.morphometry.comparison.KDTree", CountingTree)
    assert compare(gold, test) == pytest.approx(yardstick.score(gold, test, 3.0), abs=1e-4)
    assert sum(handled) < 20 * test.cable_length  # the whole test for each gold tree is 400 times


def test_nothing_scores_zero():
    assert set(compare(LINE, Forest.empty()).values()) == {0}


def test_known_units_are_converted():
    assert compare(LINE, LINE.in_units("um", (4, 2, 2)))["neuron_f1"] == 1


def test_signal_to_noise(rng):
    image = rng.normal(0, 10, (30, 30, 100))
    image[4:7, 4:7] = 1000
    assert gpurecon.signal_to_noise(image, LINE) == pytest.approx(10 * np.log10(100), abs=0.05)
