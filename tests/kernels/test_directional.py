import numpy as np
import pytest
import torch

from gpurecon.kernels.directional import directional_ratio, shearlet_denoise, shearlet_windows


@pytest.mark.parametrize("shape", [(33, 47), (64, 64), (9, 100)])
def test_the_squared_windows_sum_to_one(shape):
    total = sum(window.square().sum(0) for window in shearlet_windows(torch.zeros(shape)))
    np.testing.assert_allclose(total, 1, atol=1e-4)


def test_denoising_keeps_a_line_and_drops_the_noise(rng, accelerator):
    y, x = np.indices((128, 128))
    clean = np.exp(-((y - 0.6 * x - 20) ** 2) / 8)
    noisy = torch.from_numpy(clean + rng.normal(0, 0.3, clean.shape)).float()
    result = shearlet_denoise(noisy, 0.75)[0]
    assert np.std(result.numpy() - clean) < 0.08
    np.testing.assert_allclose(
        shearlet_denoise(noisy.to(accelerator), 0.75)[0].cpu(), result, atol=1e-3
    )


def test_the_directional_ratio_tells_a_disc_from_a_cross():
    y, x = np.indices((128, 128))
    shapes = (np.hypot(y - 32, x - 32) < 20) | (abs(y - 96) < 3) | (abs(x - 96) < 3)
    ratio = directional_ratio(torch.from_numpy(shapes).float(), 10)
    assert ratio[32, 32] > 0.9 > 0.3 > ratio[96, 96]
