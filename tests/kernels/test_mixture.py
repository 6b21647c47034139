import numpy as np
import pytest
import simulated_gpu
import torch
from sklearn.mixture import GaussianMixture

from gpurecon import InputError, kernels


def blobs(rng, count, size=60, spread=6.0):
    centres = rng.uniform(0, spread * count ** (1 / 3), (count, 3))
    shapes = rng.normal(0, 0.6, (count, 3, 3))
    points = centres[:, None] + rng.normal(size=(count, size, 3)) @ shapes
    return points.reshape(-1, 3), centres + rng.normal(0, 0.3, centres.shape)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("offset", [0, 512_000])
def test_agrees_with_scikit_learn_step_for_step(seed, offset):
    points, means = blobs(np.random.default_rng(seed), 7)
    ours = kernels.fit_mixture(points + offset, means + offset, tolerance=0, max_iterations=15)
    peer = GaussianMixture(
        7,
        means_init=means,
        weights_init=np.full(7, 1 / 7),
        precisions_init=np.tile(np.eye(3), (7, 1, 1)),
        max_iter=15,
        tol=0,
    ).fit(points)
    np.testing.assert_allclose(ours.means - offset, peer.means_, atol=1e-5)
    np.testing.assert_allclose(ours.covariances, peer.covariances_, atol=1e-5)
    np.testing.assert_allclose(ours.weights, peer.weights_, atol=1e-6)
    np.testing.assert_array_equal(ours.labels, peer.predict(points))


def test_sparse_responsibilities_match_dense_ones(rng):
    points, means = blobs(rng, 80, spread=10)
    sparse, dense = (kernels.fit_mixture(points, means, neighbours=n) for n in (16, 80))
    assert (sparse.labels == dense.labels).double().mean() > 0.995


def test_determinants_are_capped(rng):
    points, means = blobs(rng, 5)
    free, capped = (kernels.fit_mixture(points, means, max_determinant=cap) for cap in (None, 0.01))
    assert free.covariances.det().max() > 0.03
    assert capped.covariances.det().max() == pytest.approx(0.01)


def test_a_component_between_two_clouds_is_split(rng):
    points = rng.normal(0, 0.5, (400, 3)) + np.repeat([[-5, 0, 0], [5, 0, 0]], 200, axis=0)
    fit = kernels.fit_mixture(points, [[0, 0, 0]], is_foreground=lambda m: m[:, 0].abs() > 2)
    assert fit.means[:, 0].abs().min() > 4
    assert not set(fit.labels[:200].tolist()) & set(fit.labels[200:].tolist())


def test_repeated_points_and_an_unused_mean_stay_finite():
    fit = kernels.fit_mixture(np.ones((50, 3)), [[1, 1, 1], [900, 0, 0]])
    assert fit.covariances.isfinite().all()
    assert fit.weights.tolist() == [1, 0]


def test_same_on_a_device(rng, accelerator):
    points, means = blobs(rng, 40)
    host = kernels.fit_mixture(points, means)
    device = kernels.fit_mixture(torch.tensor(points).to(accelerator), means)
    assert device.means.device.type == accelerator
    np.testing.assert_allclose(device.means.cpu(), host.means, atol=1e-6)
    np.testing.assert_array_equal(device.labels.cpu(), host.labels)


def test_a_device_too_full_for_the_set_up_gives_the_same_mixture(rng, caplog):
    points, means = blobs(rng, 40)
    host = kernels.fit_mixture(points, means, max_iterations=5)
    with simulated_gpu.watch(memory_limit=3 * points.nbytes):
        found = kernels.fit_mixture(torch.tensor(points).to("simgpu"), means, max_iterations=5)
    assert "runs on the CPU" in caplog.text
    assert found.labels.device.type == "simgpu"
    np.testing.assert_array_equal(found.means.cpu(), host.means)


def test_device_work_does_not_grow_with_components(rng):
    counts = []
    for components in (20, 400):
        points, means = blobs(rng, components)
        with simulated_gpu.watch() as usage:
            kernels.fit_mixture(
                torch.tensor(points).to("simgpu"), means, tolerance=0, max_iterations=8
            )
        counts.append((usage.launches.total(), usage.syncs))
    assert counts[0] == counts[1]
    assert counts[0][1] <= 8 + 10  # one an iteration, and setting up


@pytest.mark.parametrize(
    ("points", "message"),
    [([[np.nan, 0, 0]], "NaN"), ([1, 2, 3], "shape"), (np.zeros((0, 3)), "one")],
)
def test_bad_points_are_refused(points, message):
    with pytest.raises(InputError, match=message):
        kernels.fit_mixture(points, [[0, 0, 0]])
