"""The initial segment of an axon whose marker is no brighter than the dendrites'."""

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import gpurecon

Y, X = np.indices((200, 260))


def neuron(lengths=(98, 98, 98), dendrite_marker=(1, 1, 1)):
    """Channels: the whole cell, an even axon marker, and a dendrite marker. The first ray is +x."""
    turned = [((X - 100) + 1j * (Y - 100)) * np.exp(-1j * np.radians(d)) for d in (0, 120, 240)]
    rays = [
        np.exp(-0.5 * (t.imag / 1.6) ** 2) * (t.real > 0) * (t.real < n)
        for t, n in zip(turned, lengths, strict=True)
    ]
    shape = ndimage.gaussian_filter(np.max([np.hypot(Y - 100, X - 100) < 18, *rays], 0), 0.6)
    planes = [
        30 + 400 * shape,
        200 + 300 * sum(rays),
        200 + 300 * np.tensordot(dendrite_marker, rays, 1),
    ]
    return np.random.default_rng(0).poisson(planes)[:, None]


def measured(image, **options):
    return gpurecon.trace_culture(
        image, channel=0, axon=1, voxel_size=(0.28, 0.28), **options
    ).table


@pytest.mark.parametrize(
    ("cue", "image", "options"),
    [
        ("named", neuron(), {"axons": [[100, 150]]}),
        ("marker", neuron(dendrite_marker=(0.3, 1, 1)), {"dendrite": 2}),
        ("length", neuron((158, 70, 70)), {}),
    ],
)
def test_other_cues_find_the_axon(cue, image, options):
    row = measured(image, **options).iloc[0]
    assert (row["axon_found_by"], row["axon_too_short"]) == (cue, False)
    assert row["ais_ratio"] == pytest.approx(1, abs=0.1)


def test_no_axon_and_a_short_one_are_said(caplog):
    assert measured(neuron())["ais_ratio"].isna().all()
    assert "neuron 1: no axon was found" in caplog.text
    assert measured(neuron((60, 90, 90)), axons=[[100, 140]])["axon_too_short"].all()
    assert "shorter than the initial segment" in caplog.text
    with pytest.raises(gpurecon.InputError, match="no traced neurite is near"):
        measured(neuron(), axons=[[5, 250]])


def test_each_groups_dropped_neurons_are_counted(caplog):
    neurons = pd.DataFrame({"image": list("aabccd"), "ais_ratio": [3, np.nan, 4, *[np.nan] * 3]})
    groups = pd.DataFrame({"image": list("abcd"), "group": ["control"] * 2 + ["treated"] * 2})
    tests = gpurecon.cultures.compare_groups(neurons, groups)[0]
    assert tests[["n_first", "n_second", "dropped_first", "dropped_second"]].values.tolist() == [
        [2, 0, 1, 3]
    ]
    assert "group treated: 3 neurons" in caplog.text
