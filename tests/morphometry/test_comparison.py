from dataclasses import replace

import numpy as np
import pytest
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
    assert (scores["cable_f1"], scores["neuron_recall"], scores["neuron_precision"]) == (1, 1, 0.5)


def test_nothing_scores_zero():
    assert set(compare(LINE, Forest.empty()).values()) == {0}


def test_known_units_are_converted():
    assert compare(LINE, LINE.in_units("um", (4, 2, 2)))["neuron_f1"] == 1


def test_signal_to_noise(rng):
    image = rng.normal(0, 10, (30, 30, 100))
    image[4:7, 4:7] = 1000
    assert gpurecon.signal_to_noise(image, LINE) == pytest.approx(10 * np.log10(100), abs=0.05)
