"""`find_neurites` and `join_neurites` together are `trace`."""

import numpy as np
import pytest

import gpurecon
from gpurecon import scenes
from gpurecon.tracing import find_neurites, join_neurites


def assert_same(first, second):
    for name in ("points", "parent", "radii", "types"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))
    np.testing.assert_array_equal(first.joins.probability, second.joins.probability)
    assert (first.units, first.provenance) == (second.units, second.provenance)


@pytest.mark.parametrize("block_size", [None, 96])
def test_they_keep_the_soma_the_radii_and_the_record(block_size):
    image = scenes.neuron()[0]
    options = {"voxel_size": (1, 0.5, 0.5), "block_size": block_size}
    whole = gpurecon.trace(image, **options)
    assert whole.is_soma.sum() == 1
    assert_same(join_neurites(find_neurites(image, **options)), whole)


def test_the_second_half_can_be_repeated_with_other_settings_and_somas(block):
    neurites = find_neurites(block[0], block_size=48)
    first = join_neurites(neurites)
    changes = {"settings": gpurecon.TraceSettings(min_tree_vox=40), "somas": first.points[:1]}
    second = join_neurites(neurites, **changes)
    assert len(second.roots) < len(first.roots)
    assert_same(second, gpurecon.trace(block[0], block_size=48, **changes))
    assert_same(join_neurites(neurites), first)


def test_what_the_second_half_cannot_honour_is_refused(block):
    neurites = find_neurites(block[0][:16], field="ridge")
    with pytest.raises(gpurecon.SettingsError, match=r"threshold = 0\.3, not 0\.5"):
        join_neurites(neurites, settings=gpurecon.TraceSettings(threshold=0.5))
    with pytest.raises(gpurecon.InputError, match="find_neurites"):
        join_neurites(block[0])
