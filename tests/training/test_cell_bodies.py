"""The outlines of somas from which the network for planes learns."""

from types import SimpleNamespace

import numpy as np
from gpurecon.training.planes.cell_bodies import between_bodies, cell_body_labels

from gpurecon.graphs.traversal import child_counts
from gpurecon.scenes.cultures.scene import PlaneScene
from gpurecon.scenes.cultures.stained import multipolar_culture
from gpurecon.scenes.neurons.bodies import Body

SHAPE = (1, 100, 160)


def round_soma(x, radius=20):
    return Body(np.array([0, 50, x]), radius, np.eye(3) / radius, np.ones(3), np.zeros((1, 3)))


def test_a_body_takes_in_the_base_of_a_wide_stem_but_not_a_thin_one():
    mask = np.zeros(SHAPE)
    mask[0, 35:66, 80:] = 1  # 31 pixels wide, to the right
    mask[0, 47:54, :80] = 1  # 7 pixels wide, to the left
    scene = SimpleNamespace(image=mask, mask=mask, somas=[round_soma(80)])
    first, *_, last = np.flatnonzero(cell_body_labels(scene)[0, 50])
    assert 58 <= first <= 61
    assert 110 <= last <= 113


def test_touching_bodies_are_parted_midway():
    empty = np.zeros(SHAPE)
    scene = SimpleNamespace(image=empty, mask=empty, somas=[round_soma(60), round_soma(99)])
    labels = cell_body_labels(scene)
    assert labels[0, 50, [79, 80]].tolist() == [1, 2]
    assert np.flatnonzero(between_bodies(labels)[0, 50]).tolist() == [78, 79, 80, 81]


def test_a_multipolar_neuron_has_at_least_four_stems(rng):
    for _ in range(5):
        forest = PlaneScene.draw(multipolar_culture(rng), (128, 128), rng).forest
        assert child_counts(forest.parent)[forest.is_soma].min() >= 4
