import numpy as np
import pytest
from scipy import ndimage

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
