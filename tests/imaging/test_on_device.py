"""What has a route of its own on the CPU gives the same on a device."""

from dataclasses import astuple

import numpy as np
import pytest
import torch

from gpurecon.fields.sampling import sample
from gpurecon.imaging.intensity import measure_levels
from gpurecon.imaging.scale import Resampling
from gpurecon.runtime.devices import float_tensor


@pytest.mark.parametrize("kind", ["u1", "u2", ">u2", "i2", "f8"])
def test_grey_values_arrive_whole(kind, accelerator):
    values = np.array([0, 1, 127, 255, 32_767, 32_768, 65_535]).astype(kind)[::-1]
    np.testing.assert_array_equal(float_tensor(values, torch.device(accelerator)).cpu(), values)


def test_levels(block, accelerator):
    found = measure_levels(block[0], torch.device(accelerator))
    assert astuple(found) == pytest.approx(astuple(measure_levels(block[0])), rel=1e-5)


def test_resampling(block, accelerator):
    grid = Resampling.by((1.3, 2.5, 0.7), block[0].shape)
    found = grid(block[0], None, torch.device(accelerator))
    np.testing.assert_allclose(found, grid(block[0]), rtol=2e-3)


@pytest.mark.parametrize("shape", [(5, 6, 7), (1, 6, 7)])
def test_interpolation_is_scipys_also_beyond_the_faces(shape, rng, accelerator):
    volume, places = rng.random(shape, np.float32), rng.uniform(-2, 9, (40, 5, 3))
    found = sample(torch.from_numpy(volume).to(accelerator), places)
    np.testing.assert_allclose(found, sample(volume, places), atol=1e-12)
