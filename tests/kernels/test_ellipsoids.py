import numpy as np
import pytest
import simulated_gpu
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from gpurecon import kernels


def least_volume(points):
    """1 / sqrt(det Q) by Titterington's multiplicative updates, in any dimension."""
    count, dimensions = points.shape
    lifted, weights = np.c_[points - points.mean(0), np.ones(count)], np.full(count, 1 / count)
    while True:
        reach = (lifted @ np.linalg.inv(lifted.T * weights @ lifted) * lifted).sum(1)
        if reach.max() < (dimensions + 1) * 1.0005:
            break
        weights *= reach / (dimensions + 1)
    scatter = np.atleast_2d(np.cov(points.T, aweights=weights, bias=True))
    return np.sqrt(np.linalg.det(scatter * dimensions))


def reach(result, points, groups):
    offsets = points - result.centres.numpy()[groups]
    return np.einsum("ni,nij,nj->n", offsets, result.shapes.numpy()[groups], offsets)


@pytest.mark.parametrize("offset", [0, 512_000])
@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_volumes_are_least_whatever_the_rank(rng, offset, dimensions):
    clouds = [
        rng.normal(size=(rng.integers(6, 90), dimensions)) * rng.uniform(0.5, 9, dimensions)
        for _ in range(12)
    ]
    turned = [
        Rotation.random(None, rng).apply(np.pad(c, [(0, 0), (0, 3 - dimensions)])) for c in clouds
    ]
    points, groups = np.vstack(turned) + offset, np.repeat(range(12), [len(c) for c in clouds])
    order = rng.permutation(len(points))
    result = kernels.enclosing_ellipsoids(points[order], groups[order])
    assert reach(result, points, groups).max() <= 1
    expected = [least_volume(cloud) * 0.5 ** (3 - dimensions) for cloud in clouds]
    np.testing.assert_allclose(result.shapes.det() ** -0.5, expected, rtol=0.005)


def test_one_point_gets_a_ball():
    result = kernels.enclosing_ellipsoids([[7e5, 1, 2]], [0], flat_radius=0.25)
    np.testing.assert_allclose(result.centres, [[7e5, 1, 2]])
    np.testing.assert_allclose(result.shapes[0], 16 * np.eye(3), atol=1e-6)


@given(st.lists(st.tuples(*[st.integers(0, 4)] * 4), min_size=1, max_size=60))
def test_any_groups_of_voxels_are_covered(rows):
    groups, points = np.array(rows)[:, 0], np.array(rows, float)[:, 1:]
    result = kernels.enclosing_ellipsoids(points, groups)
    assert torch.linalg.eigvalsh(result.shapes).min() > 0
    assert reach(result, points, groups).max() <= 1


def test_same_on_a_device(rng, accelerator):
    points, groups = rng.normal(size=(900, 3)), rng.integers(0, 30, 900)
    host = kernels.enclosing_ellipsoids(points, groups)
    device = kernels.enclosing_ellipsoids(torch.tensor(points).to(accelerator), groups)
    np.testing.assert_allclose(device.shapes.cpu(), host.shapes, atol=1e-6)


def test_device_work_does_not_grow_with_groups(rng):
    cloud, counts = rng.normal(size=(30, 3)), []
    for groups in (3, 600):
        points = torch.tensor(np.tile(cloud, (groups, 1))).to("simgpu")
        with simulated_gpu.watch() as usage:
            kernels.enclosing_ellipsoids(points, np.repeat(range(groups), 30))
        counts.append((usage.launches.total(), usage.syncs))
    assert counts[0] == counts[1]


def test_survives_a_small_device(rng):
    points, groups = rng.normal(size=(6000, 3)), np.repeat(range(200), 30)
    with simulated_gpu.watch(memory_limit=2_000_000):
        result = kernels.enclosing_ellipsoids(torch.tensor(points).to("simgpu"), groups)
    expected = kernels.enclosing_ellipsoids(points, groups)
    np.testing.assert_allclose(result.shapes.cpu(), expected.shapes, atol=1e-6)
