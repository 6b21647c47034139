import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import gpurecon
from benchmarks.nuclei import ROLES, changed_by_gain
from gpurecon import count_nuclei, scenes


@pytest.mark.parametrize("neurons", [0.0, 0.1, 0.9, 1.0])
@pytest.mark.parametrize("gain", [0.1, 10])
def test_any_share_of_neurons_is_typed_right_at_any_gain(neurons, gain):
    volume, labels, truth = scenes.cortex((32, 100, 100), voxel_um=0.8, seed=4, neurons=neurons)
    data = np.array(volume.data, np.float32)
    data[1] = (data[1] * gain).round()
    table = count_nuclei(data, labels=labels, **ROLES).table
    assert (table["type"] == truth["type"]).mean() >= 0.95


def test_no_gain_changes_a_type():
    layer = scenes.cortex((32, 80, 80), voxel_um=0.8, seed=1, neurons=0.9)[0]
    assert changed_by_gain(layer, (0.1, 10)) == 0


def test_neurons_and_glia_that_touch_a_vessel_keep_their_types():
    volume, labels, truth = scenes.cortex((48, 160, 160), voxel_um=0.8, seed=2)
    light = ndimage.gaussian_filter(volume.data[2].astype(float), 1)
    beside = ndimage.binary_dilation(light > (light.min() + light.max()) / 2.5, iterations=2)
    touches = truth["label"].isin(labels[beside]) & (truth["type"] != "perivascular")
    assert touches.sum() >= 8
    table = count_nuclei(volume, labels=labels, **ROLES).table
    assert (table["type"] == truth["type"])[touches].mean() >= 0.9


def test_named_markers_give_the_counts_of_each_combination(cortex):
    volume, labels, truth = cortex
    is_even = (labels > 0) & (labels % 2 == 0)
    even = np.random.default_rng(0).poisson(10 + ndimage.gaussian_filter(90.0 * is_even, 1))
    data = np.stack([*volume.data[:2], even])
    found = count_nuclei(data, nuclear=0, markers={"NeuN": 1, "Fos": 2}, labels=labels)
    neun = np.where(truth["type"] == "neuron", "NeuN+ ", "NeuN- ")
    expected = np.char.add(neun, np.where(truth["label"] % 2, "Fos-", "Fos+"))
    assert found.table["type"].tolist() == found.table["combination"].tolist() == expected.tolist()
    counts = found.densities().query("region == 'all' and type != 'all'")
    counted = expected[found.table["counted"]]
    assert counts["type"].tolist() == sorted(set(expected))
    assert counts["count"].tolist() == [(counted == name).sum() for name in counts["type"]]

    both = count_nuclei(data, nuclear=0, neuronal=1, markers={"Fos": 2}, labels=labels)
    assert ((both.table["type"] == "neuron") == (truth["type"] == "neuron")).all()
    assert set(both.densities()["type"]) == {"all", "neuron", "glia", "Fos+", "Fos-"}


def test_the_command_takes_named_markers(cortex, tmp_path, command, refusal):
    gpurecon.write_volume(tmp_path / "a.tif", cortex[0])
    start = "nuclei", tmp_path / "a.tif", "-o", tmp_path, "--nuclear", 0, "--marker"
    assert "must all differ" in refusal(*start, "NeuN=0")
    assert "one word" in refusal(*start, "vessel=1")
    assert "same name" in refusal(*start, "NeuN=1", "--marker", "NeuN=2")
    assert command(*start, "NeuN=1")[0] == 0
    assert set(pd.read_csv(tmp_path / "densities.csv")["type"]) == {"all", "NeuN+", "NeuN-"}
