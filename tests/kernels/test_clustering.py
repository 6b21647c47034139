import numpy as np
import pytest
import simulated_gpu
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import KMeans

from gpurecon import InputError, kernels


def blobs(rng, count):
    return rng.normal(size=(count, 4)) + rng.normal(0, 3, (6, 4))[rng.integers(0, 6, count)]


@pytest.mark.parametrize("count", [300, 60_000])
@pytest.mark.parametrize("offset", [0, 512_000])
def test_inertia_is_scikit_learns(rng, count, offset):
    points = blobs(rng, count)
    ours = kernels.kmeans(points + offset, 6)
    assert ours.inertia <= 1.001 * KMeans(6, n_init=10, random_state=0).fit(points).inertia_
    errors = points + offset - ours.centres.numpy()[ours.labels]
    assert ours.inertia == pytest.approx((errors**2).sum(), rel=1e-4)


def test_a_tiny_distant_cluster_is_not_lost_in_the_sample(rng):
    points = np.vstack([rng.normal(size=(400_000, 2)), np.full((3, 2), 2000)])
    assert sorted(np.bincount(kernels.kmeans(points, 2).labels)) == [3, 400_000]


def test_more_points_than_torch_can_draw_from():
    points = (torch.arange(2**24 + 2) % 2).float()[:, None]
    assert sorted(kernels.kmeans(points, 2, restarts=2).centres[:, 0].round().tolist()) == [0, 1]


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=5, max_size=40))
def test_each_point_has_its_nearest_centre_and_no_cluster_is_wasted(rows):
    points = np.array(rows, float)
    result = kernels.kmeans(points, 5)
    distances = ((points[:, None] - result.centres.numpy()) ** 2).sum(2)
    np.testing.assert_allclose(
        distances[range(len(rows)), result.labels], distances.min(1), atol=1e-4
    )
    assert len(result.labels.unique()) == min(5, len(set(rows)))


def test_same_on_a_device(rng, accelerator):
    points = blobs(rng, 30_000)
    host, device = (
        kernels.kmeans(points, 6),
        kernels.kmeans(torch.tensor(points).to(accelerator), 6),
    )
    np.testing.assert_allclose(device.centres.cpu(), host.centres, atol=1e-3)
    assert (device.labels.cpu() == host.labels).double().mean() > 0.9995


def test_restarts_are_one_batch():
    points, counts = torch.eye(6).repeat(50, 1).to("simgpu"), []
    for restarts in (20, 200):  # of fewer, all may be lucky, and settle an iteration sooner
        with simulated_gpu.watch() as usage:
            kernels.kmeans(points, 6, restarts=restarts)
        counts.append((usage.launches.total(), usage.syncs))
    assert counts[1] == counts[0]


@pytest.mark.parametrize(("points", "k"), [([[0.0], [np.nan]], 1), ([[0.0]], 2), ([1, 2], 1)])
def test_bad_input_is_refused(points, k):
    with pytest.raises(InputError):
        kernels.kmeans(points, k)
