"""Padding around an image changes nothing but the coordinates."""

import numpy as np
import pytest

import gpurecon
from gpurecon import scenes
from gpurecon.imaging.padding import box_within_padding
from gpurecon.tracing import trace_onward

PADDING = ((0, 3), (21, 36), (7, 41))
CORNER = np.array(PADDING)[:, 0]


@pytest.mark.parametrize("value", [0, 60_000, np.nan])
def test_a_padded_stack_gives_the_same_trees(block, value):
    image = block[0].astype(np.float32) + 500
    plain, padded = map(gpurecon.trace, (image, np.pad(image, PADDING, constant_values=value)))
    assert plain.cable_length > 100
    np.testing.assert_allclose(padded.points, plain.points + CORNER)
    np.testing.assert_array_equal(padded.parent, plain.parent)
    assert padded.provenance["traced_box"][1] == [21, 21 + image.shape[1]]


def test_seeds_are_in_the_padded_stacks_voxels(block):
    image = block[0] + 500
    seed = block[1].longest_trees(1)[0].points[20:21]
    plain = gpurecon.trace(image, seeds=seed)
    padded = gpurecon.trace(np.pad(image, PADDING), seeds=seed + CORNER)
    assert plain.cable_length > 20
    np.testing.assert_allclose(padded.points, plain.points + CORNER)


def test_a_padded_culture_gives_the_same_neurons():
    image = scenes.culture((256, 256), neurons=2, seed=1)[0].channel(0)[0] + 500
    plain, padded = map(gpurecon.trace_culture, (image, np.pad(image, PADDING[1:])))
    assert len(plain.table) == 2
    np.testing.assert_allclose(padded.forest.points, plain.forest.points + CORNER)
    np.testing.assert_array_equal(padded.somas, np.pad(plain.somas, PADDING[1:]))


def test_a_black_background_is_no_padding():
    image = np.zeros((24, 64, 64), np.uint8)
    image[10:14, 30:34, 8:56] = image[10:14, 8:56, 30:34] = 200
    assert box_within_padding(image) is None
    assert box_within_padding(np.zeros_like(image)) is None


def test_a_seed_in_the_padding_stays_a_single_node(block):
    padded = np.pad(block[0] + 500, PADDING)
    far = np.array(padded.shape) - 2.0
    np.testing.assert_allclose(gpurecon.trace(padded, seeds=[far]).points, [far])


def test_tracing_onward_in_a_padded_stack_finds_the_rest_of_a_neurite(block):
    padded = np.pad(block[0] + 500, PADDING, constant_values=60_000)
    forest = gpurecon.trace(padded)
    is_first = forest.tree_labels() == forest.tree_lengths().argmax()
    missing, known = forest.select(is_first), forest.select(~is_first)
    rest = trace_onward(known, padded, missing.points[0])
    assert rest.provenance["field"]["preparation"]["padding"] == 60_000
    assert gpurecon.compare(missing, rest)["cable_recall"] > 0.5
