"""An empty field that was denoised holds no nuclei and no neurons."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import gpurecon
from gpurecon.kernels.noise import is_smooth_noise


def smooth_noise(shape, sigma, seed=0):
    photons = np.random.default_rng(seed).poisson(30, shape)
    return ndimage.gaussian_filter(50.0 * photons, sigma).astype("u2")


def tensor(image):
    return torch.from_numpy(image.astype("f4"))


@pytest.mark.parametrize("method", [gpurecon.count_nuclei, gpurecon.segment])
def test_nothing_is_found_and_that_is_said(method, caplog):
    assert method(smooth_noise((24, 64, 64), 1.2)).table.empty
    assert "cannot be told from smoothed noise" in caplog.text


def test_a_given_diameter_has_it_searched_all_the_same(caplog):
    settings = gpurecon.NucleiSettings(diameter=6)
    assert len(gpurecon.count_nuclei(smooth_noise((24, 64, 64), 1.2), settings=settings).table)
    assert "smoothed noise" not in caplog.text


def test_an_image_too_small_to_be_sure_of_gets_a_warning(caplog):
    assert len(gpurecon.count_nuclei(smooth_noise((8, 64, 64), 2)).table)
    assert "cannot be told from smoothed noise" in caplog.text


@pytest.mark.parametrize(
    ("shape", "sigma"), [((32, 96, 96), 0.8), ((32, 96, 96), (0, 1.5, 1.5)), ((1, 400, 400), 2)]
)
def test_shading_and_padding_are_still_noise_but_one_nucleus_is_not(shape, sigma, accelerator):
    noise = smooth_noise(shape, sigma, seed=1).astype(float)
    z, y, x = np.indices(shape)
    assert is_smooth_noise(tensor(noise).to(accelerator))
    assert is_smooth_noise(tensor(np.where(y < 20, np.nan, noise + 3 * x)))
    nucleus = (z - shape[0] // 2) ** 2 + (y - 50) ** 2 + (x - 45) ** 2 < 36
    assert not is_smooth_noise(tensor(noise + 8 * noise.std() * nucleus))


def test_real_nuclei_are_not_noise_even_when_denoised(data):
    paths = [p for p in sorted(data.glob("*-nuclei/**/*.tif")) if "." not in p.stem]
    assert len(paths) > 30
    for path in paths:
        image = np.asarray(gpurecon.read_volume(path).data[0, :48, :192, :192], np.float32)
        assert not is_smooth_noise(tensor(image), beyond_doubt=False), path
        assert not is_smooth_noise(tensor(ndimage.gaussian_filter(image, 1.2))), path
