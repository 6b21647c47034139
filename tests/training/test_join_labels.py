"""The right answers for the join model."""

import numpy as np
from gpurecon.training.joins.labels import Labeller

from gpurecon import Forest
from gpurecon.assembly.features.nodes import NodeFeatures
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.join_graph import JoinGraph
from gpurecon.structures.curves import Curves


def test_a_twig_is_joined_directly_at_its_base_and_not_at_its_tip():
    trunk = np.array([(10, 10, x) for x in range(50)], float)
    twig = np.array([(10, 11 + step * 0.6, 20 + step * 0.8) for step in range(12)])
    parent = np.r_[-1, np.arange(49), 20, 50 + np.arange(11)]
    truth = Forest(np.vstack([trunk, twig]), parent, np.ones(62))
    curves = Curves.from_runs(truth.points, np.repeat([0, 1], [50, 12]))
    curves = curves.with_values(strength=1.0, radius=1.0, contrast=1.0)
    base_and_tip = JoinGraph.between(curves, np.array([(50, 20), (61, 29)]), [(1, 1), (-1, 1)])

    labels = Labeller(truth, NodeFeatures(curves, Frame((20, 30, 50)))).join_labels(base_and_tip)
    direct, same = labels[:, :2].T
    assert direct.tolist() == [1, 0]
    assert same.tolist() == [1, 1]
