"""Floors on public data, rendered and scored by the independent yardstick."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

import gpurecon
from benchmarks.neurites import overlays, whole_neurons
from benchmarks.scorers import yardstick

CROWDS = [f"crowd_8000_{number}" for number in (1, 2, 3)]


@pytest.fixture(scope="module")
def dense(data):
    return lambda name: yardstick.read_swc(data / "dense-axons" / f"{name}.swc")


@pytest.mark.parametrize(("names", "floor"), [(CROWDS, 0.91), (["crowd_16000_4"], 0.93)])
def test_ideal_fields_of_crowds(dense, names, floor):
    forests = [gpurecon.trace_field(yardstick.render_field(dense(n), (192,) * 3)) for n in names]
    scores = [
        yardstick.score(dense(n), f)["neuron_f1"] for n, f in zip(names, forests, strict=True)
    ]
    assert np.mean(scores) >= floor


@pytest.mark.parametrize(
    ("name", "floor"), [("2304_21504", 0.96), ("2816_21504", 0.925), ("2816_22016", 0.89)]
)
def test_ideal_fields_of_fmost_blocks_whole_and_in_blocks(dense, name, floor):
    gold = dense(f"fmost_6656_{name}")
    field = gpurecon.render_field(gpurecon.Forest(*gold), (512,) * 3)
    whole, pieced = gpurecon.trace_field(field), gpurecon.trace_field(field, block_size=128)
    score = yardstick.score(gold, whole)["neuron_f1"]
    assert score >= floor
    assert yardstick.score(gold, pieced)["neuron_f1"] >= score - 0.03
    assert pieced.cable_length == pytest.approx(whole.cable_length, rel=0.02)


@pytest.fixture(scope="module")
def crowd_f1(dense):
    """A function that gives the crowds' mean neuron F1, at one contrast and one draw of noise."""

    @cache
    def mean_f1(contrast, seed):
        scores = []
        for gold in map(dense, CROWDS):
            image = yardstick.render_image(gold, (192,) * 3, contrast, seed)
            scores.append(yardstick.score(gold, gpurecon.trace(image))["neuron_f1"])
        return np.mean(scores)

    return mean_f1


@pytest.mark.parametrize(("contrast", "floor"), [(6, 0.86), (2, 0.81)])
def test_rendered_crowds(crowd_f1, contrast, floor):
    assert np.mean([crowd_f1(contrast, seed) for seed in range(2)]) >= floor


@pytest.mark.parametrize(("contrast", "floor"), [(6, 0.86), (2, 0.81)])
def test_the_first_rendering_of_the_crowds(crowd_f1, contrast, floor):
    assert crowd_f1(contrast, 0) >= floor


def score_stack(path, **options):
    forest = gpurecon.trace(gpurecon.read_volume(path), units="voxel", **options)
    return yardstick.score(yardstick.read_swc(path.with_suffix(".swc")), forest)


@pytest.mark.parametrize(
    ("name", "field", "floor"),
    [
        ("OP_1", "ridge", 0.925),
        ("OP_4", "ridge", 0.92),
        ("OP_1", "network", 0.96),
        ("OP_4", "network", 0.925),
    ],
)
def test_confocal_axons(data, name, field, floor):
    assert score_stack(data / "diadem" / f"{name}.tif", field=field)["neuron_f1"] >= floor


@pytest.fixture(scope="module")
def among_debris(data):
    return pd.DataFrame(map(score_stack, (data / "noisy-neurons").glob("*.tif"))).mean()


def test_debris_is_left_out(among_debris):
    assert among_debris["cable_f1"] >= 0.845
    assert among_debris["neuron_f1"] >= 0.882


def test_our_field_is_the_yardsticks(dense):
    gold = dense("crowd_8000_1")
    ours = gpurecon.render_field(gpurecon.Forest(*gold), (192,) * 3)
    difference = np.abs(ours - yardstick.render_field(gold, (192,) * 3))
    # The yardstick measures to samples, which stop an eighth of a voxel short of each node. Past a
    # tip or outside a corner, that lowers its field by up to the slope (0.36 a voxel) over 8.
    assert difference.max() < 0.36 / 8
    rough = np.argwhere(difference > 0.015)  # more than the step at the field's reach
    assert KDTree(gold.points).query(rough)[0].max() < 5.2
    assert len(rough) < 0.01 * (ours > 0).sum()


def test_a_rendered_neuron_is_one_tree_with_its_radii(data):
    f1, somas, radii = whole_neurons.score_rendered("close", 0)
    assert (f1 >= 0.9, somas, abs(radii - 1) <= 0.25) == (True, 1, True)


def test_a_real_neuron_is_rooted_at_its_soma(data):
    roots, arbor, on_signal = whole_neurons.score_real("pyramidal")
    assert (roots, arbor >= 0.9, on_signal >= 0.85) == (1, True, True)


def test_a_soma_in_its_own_glare_is_one_root(data):
    assert whole_neurons.score_real("glare")[0] == 1


def test_real_neurons_that_touch_are_kept_apart(data):
    scores = [
        yardstick.score(gold, gpurecon.trace(image, voxel_size=(1, 0.33, 0.33), units="voxel"))
        for image, gold in overlays.scenes()
    ]
    assert np.mean([score["neuron_f1"] for score in scores]) >= 0.72
