"""Sums over unrooted forests, against walking every path."""

import itertools

import numpy as np
import pytest
from scipy.special import softmax

from gpurecon.graphs.orientation import CUT, IN, OUT, state_probabilities
from gpurecon.graphs.unrooted import HungForest

STATES = np.array([(IN, OUT, OUT), (OUT, IN, CUT), (CUT, OUT, IN), (OUT, OUT, OUT), (IN, CUT, IN)])


def random_forest(rng, count):
    """The neighbours, and each edge as its two vertices with their slots."""
    neighbours, edges = np.full((count, 3), -1), []
    order = rng.permutation(count)
    for place in range(1, count):
        if rng.random() < 0.9:
            free = [(v, s) for v in order[:place][-3:] for s in range(3) if neighbours[v, s] < 0]
            vertex, slot = order[place], rng.integers(3)
            other, its_slot = free[rng.integers(len(free))]
            neighbours[vertex, slot], neighbours[other, its_slot] = other, vertex
            edges.append((vertex, slot, other, its_slot))
    return neighbours, edges


def same_from_both_ends(rng, count, edges):
    values = np.zeros((count, 3))
    for vertex, slot, other, its_slot in edges:
        values[vertex, slot] = values[other, its_slot] = rng.uniform(0.5, 1)
    return values


def paths_from(neighbours, vertex, before=-1):
    """Every path that starts at a vertex, as a list of (vertex, slot) steps."""
    for slot, other in enumerate(neighbours[vertex]):
        if other not in (-1, before):
            yield [(vertex, slot)]
            yield from ([(vertex, slot), *rest] for rest in paths_from(neighbours, other, vertex))


@pytest.mark.parametrize("seed", range(8))
def test_the_sums_beyond_each_edge_are_those_of_all_paths_through_it(seed):
    rng, count = np.random.default_rng(seed), 1 + 4 * seed
    neighbours, edges = random_forest(rng, count)
    terms, transmission = rng.normal(size=(count, 3, 2)), same_from_both_ends(rng, count, edges)
    expected = np.zeros_like(terms)
    for vertex in range(count):
        for path in paths_from(neighbours, vertex):
            expected[path[0]] += np.prod([transmission[s] for s in path[:-1]]) * terms[path[-1]]
    found = HungForest.of(neighbours).sums_beyond_edges(terms, transmission)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    weights = rng.uniform(0.5, 2, (count, 3))
    found = HungForest.of(neighbours).sums_beyond_edges(
        terms / weights[..., None], transmission, weights
    )
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(1, 8))
def test_paths_have_their_lengths_and_are_counted_on_their_edges(seed):
    rng, count = np.random.default_rng(seed), 1 + 4 * seed
    neighbours, edges = random_forest(rng, count)
    lengths = same_from_both_ends(rng, count, edges)
    paths = [path for vertex in range(count) for path in paths_from(neighbours, vertex)]
    pairs = np.array([(path[0][0], neighbours[path[-1]]) for path in paths])
    weights, expected = rng.random(len(paths)), np.zeros((count, 3))
    for path, weight in zip(paths, weights, strict=True):
        for vertex, slot in path:
            other = neighbours[vertex, slot]
            expected[vertex, slot] += weight
            expected[other, neighbours[other] == vertex] += weight

    forest = HungForest.of(neighbours)
    tops = forest.common_ancestors(pairs)
    walked = [sum(lengths[step] for step in path) for path in paths]
    np.testing.assert_allclose(forest.path_lengths(pairs, tops, lengths), walked)
    np.testing.assert_allclose(forest.path_counts(pairs, tops, weights), expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_the_states_probabilities_are_those_of_all_choices_that_agree(seed):
    rng, count = np.random.default_rng(seed), 6
    neighbours, edges = random_forest(rng, count)
    costs = 3 * rng.normal(size=(count, len(STATES)))
    costs[rng.integers(count), rng.integers(len(STATES))] = np.inf
    every = np.array(list(itertools.product(range(len(STATES)), repeat=count)))
    for one, slot, other, its_slot in edges:
        every = every[STATES[every[:, one], slot] == -STATES[every[:, other], its_slot]]
    of_choices = softmax(-costs[np.arange(count), every].sum(1))
    expected = [np.bincount(states, of_choices, len(STATES)) for states in every.T]

    twice = HungForest.concatenate([HungForest.of(neighbours)] * 2)
    found = state_probabilities(STATES, np.vstack([costs, costs + 1e4]), twice)
    np.testing.assert_allclose(found, expected * 2, atol=1e-9)
