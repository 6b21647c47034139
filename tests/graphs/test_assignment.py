import itertools

import numpy as np
import pytest

from gpurecon.graphs.assignment import pair_off


@pytest.mark.parametrize("seed", range(15))
def test_two_sides_are_paired_as_well_as_by_trying_everything(seed):
    costs = np.random.default_rng(seed).uniform(0, 14, (4, 4))
    pairs = np.array(list(itertools.product(range(4), range(4, 8))))
    chosen = pair_off(pairs, costs.ravel(), 10)
    best = min(
        np.minimum(costs[range(4), p] - 10, 0).sum() for p in itertools.permutations(range(4))
    )
    assert len(set(pairs[chosen].ravel())) == 2 * len(chosen)
    assert (costs.ravel()[chosen] - 10).sum() == pytest.approx(best)


def test_a_ring_of_three_keeps_its_cheapest_link():
    assert pair_off(np.array([[0, 1], [1, 2], [0, 2]]), np.array([2, 1, 3.0]), 10).tolist() == [1]


def test_a_long_chain_is_solved_sparsely():
    pairs = np.column_stack([np.arange(19_999), np.arange(1, 20_000)])
    chosen = pair_off(pairs, np.where(np.arange(19_999) % 2, 5.0, 0.0), 10)
    np.testing.assert_array_equal(chosen, np.arange(0, 19_999, 2))
