import itertools

import numpy as np
import pytest

from gpurecon.graphs.groups import best_rows
from gpurecon.graphs.orientation import CUT, IN, OUT, cheapest_states
from gpurecon.graphs.traversal import trunk_order
from gpurecon.graphs.unrooted import HungForest

STATES = np.array([(IN, OUT, OUT), (OUT, IN, CUT), (CUT, OUT, IN), (OUT, OUT, OUT), (IN, CUT, IN)])


@pytest.mark.parametrize("seed", range(12))
def test_no_choice_of_states_is_cheaper(seed):
    rng, count = np.random.default_rng(seed), 6
    neighbours, edges = np.full((count, 3), -1), []
    for vertex in rng.permutation(np.arange(1, count))[: rng.integers(3, count)]:
        free = [np.argwhere(neighbours[vertex] < 0), np.argwhere(neighbours[:vertex] < 0)]
        if len(free[0]):
            (slot,), (other, its_slot) = (rng.choice(places) for places in free)
            neighbours[vertex, slot], neighbours[other, its_slot] = other, vertex
            edges.append((vertex, slot, other, its_slot))
    costs = rng.normal(size=(count, len(STATES)))
    every = np.array(list(itertools.product(range(len(STATES)), repeat=count)))
    for one, slot, other, its_slot in edges:
        every = every[STATES[every[:, one], slot] == -STATES[every[:, other], its_slot]]
    best = every[costs[np.arange(count), every].sum(1).argmin()]
    assert cheapest_states(STATES, costs, HungForest.of(neighbours)).tolist() == best.tolist()


def test_a_walk_takes_the_branch_that_reaches_furthest_first():
    parent, lengths = np.array([3, -1, 1, 1, -1, 3, 4]), np.array([1, 0, 2.5, 1, 0, 2, 9])
    assert trunk_order(parent, lengths).tolist() == [4, 6, 1, 3, 5, 0, 2]


def test_of_equally_cheap_rows_the_first_is_the_best():
    costs = np.array([2, np.inf, 1, 1, np.inf, 5])
    assert best_rows(np.array([7, 3, 7, 7, 3, -1]), costs).tolist() == [5, 1, 2]
