import numpy as np
import pytest
import simulated_gpu
import torch
from scipy.spatial import KDTree

from gpurecon.kernels import neighbours


def along_curves(rng, count, dimensions):
    steps = rng.normal(size=(20, 1, dimensions)) + rng.normal(size=(20, count // 20, dimensions))
    return (steps.cumsum(1) + rng.normal(0, 30, (20, 1, dimensions))).reshape(-1, dimensions)


@pytest.mark.parametrize(("dimensions", "count"), [(1, 3), (2, 1), (3, 16), (3, 700), (6, 4)])
def test_leaves_find_what_a_kd_tree_does(dimensions, count, accelerator, rng, monkeypatch):
    monkeypatch.setattr(neighbours, "_PAIRS_AT_ONCE", 1 << 19)
    sites = along_curves(rng, 2500, dimensions)
    points = np.vstack([rng.choice(sites, 900) + rng.normal(size=(900, dimensions)), 9 * sites[:9]])
    placed = (torch.tensor(array).to(accelerator) for array in (points, sites))
    rows = neighbours.nearest_sites(*placed, count).cpu().numpy()
    expected = KDTree(sites).query(points, list(range(1, count + 1)))[0]
    found = np.linalg.norm(sites[rows] - points[:, None], axis=2)
    np.testing.assert_allclose(found, expected, atol=1e-3)  # the sites are nudged
    assert all(len(set(row)) == count for row in rows.tolist())


def test_few_of_the_pairs_are_looked_at_with_few_waits(rng, monkeypatch):
    search, pairs = neighbours._search_leaves, []

    def counted(points, leaves, sites, width, found):
        pairs.append(points.rows[leaves].numel() * sites.rows[:width].numel())
        return search(points, leaves, sites, width, found)

    monkeypatch.setattr(neighbours, "_search_leaves", counted)
    points, sites = rng.random((2, 30_000, 3))
    placed = [torch.tensor(array).to("simgpu") for array in (points, sites)]
    with simulated_gpu.watch() as usage:
        rows = neighbours.nearest_sites(*placed, 1)
    assert usage.syncs <= 6
    assert sum(pairs) < 0.1 * len(points) * len(sites)
    np.testing.assert_array_equal(rows.cpu()[:, 0], KDTree(sites).query(points)[1])
