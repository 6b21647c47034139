import numpy as np
import torch
from scipy import ndimage

from gpurecon.kernels.filters import (
    gaussian_blur,
    gaussian_peaks,
    local_maximum,
    ridge_points,
    second_derivatives,
)


def test_blur_matches_scipy_away_from_the_faces(rng):
    volume = rng.random((24, 30, 36))
    ours = gaussian_blur(torch.tensor(volume), (1, 2, 1.5))
    inner = (slice(9, -9),) * 3
    np.testing.assert_allclose(ours[inner], ndimage.gaussian_filter(volume, (1, 2, 1.5))[inner])


def test_blur_keeps_a_flat_volume_flat():
    np.testing.assert_allclose(gaussian_blur(torch.full((3, 9, 5), 7.0), (4, 4, 4)), 7, rtol=1e-6)


def test_crest_of_a_slanting_tube_is_found_between_voxels():
    axis, origin = np.array([1, 2, 2]) / 3, np.array([14.3, 15.6, 14.9])
    offsets = np.moveaxis(np.indices((30, 30, 30)), 0, -1) - origin
    tube = np.exp(-(np.cross(offsets, axis) ** 2).sum(-1) / 12)
    points = ridge_points(torch.tensor(tube), 0.1)[0].numpy()
    points = points[((points > 2) & (points < 27)).all(1)]
    assert np.ptp(points @ axis) > 30
    assert np.linalg.norm(np.cross(points - origin, axis), axis=1).max() < 0.15


def test_peaks_are_an_envelope_not_a_sum():
    points = torch.tensor([[4.0, 4, 3], [4, 4, 5]])
    field = gaussian_peaks(points, torch.tensor([1.0, 0.5]), (9, 9, 9), 1.0)
    np.testing.assert_allclose(field[4, 4, 3:6], [1, np.exp(-0.5), 0.5], rtol=1e-6)


def test_local_maximum_matches_scipy(rng):
    volume = rng.random((9, 20, 30))
    expected = ndimage.maximum_filter(volume, (1, 5, 13), mode="nearest")
    np.testing.assert_array_equal(local_maximum(torch.tensor(volume), (0, 2, 6)), expected)


def test_second_derivatives_of_a_paraboloid():
    z, y, x = np.indices((5, 6, 7))
    bends = second_derivatives(torch.tensor(z**2 - 2.0 * y**2 + x * y))
    np.testing.assert_array_equal(bends[:, 2, 3, 3], [2, -4, 0])
