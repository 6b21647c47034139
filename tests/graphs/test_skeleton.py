"""The graph of a skeleton, on random pixels."""

from itertools import combinations, pairwise

import numpy as np
import pytest

from gpurecon.graphs.skeleton import pixel_edges, stretches


def random_pixels(seed):
    rng = np.random.default_rng(seed)
    return rng.permutation(np.argwhere(rng.random((12, 12)) < 0.06 * seed))


@pytest.mark.parametrize("seed", range(10))
def test_pixels_are_joined_to_their_neighbours_but_not_across_a_corner(seed):
    pixels = list(map(tuple, random_pixels(seed).tolist()))
    expected = set()
    for (first, (y, x)), (second, (other_y, other_x)) in combinations(enumerate(pixels), 2):
        steps = sorted([abs(y - other_y), abs(x - other_x)])
        cuts_a_corner = (y, other_x) in pixels or (other_y, x) in pixels
        if steps == [0, 1] or (steps == [1, 1] and not cuts_a_corner):
            expected.add((first, second))
    assert sorted(map(tuple, pixel_edges(random_pixels(seed)).tolist())) == sorted(expected)


@pytest.mark.parametrize("seed", range(10))
def test_the_stretches_hold_each_edge_outside_the_junctions_once(seed):
    pixels = random_pixels(seed)
    edges = pixel_edges(pixels)
    paths, ends, junction = stretches(len(pixels), edges)
    walked = [sorted(step) for path in paths for step in pairwise(path.tolist())]
    assert sorted(walked) == sorted(edges[(junction[edges] < 0).any(1)].tolist())
    assert ends.tolist() == [[path[0], path[-1]] for path in paths]
    degree = np.bincount(edges.ravel(), minlength=len(pixels))
    assert all((degree[path[1:-1]] == 2).all() for path in paths)
