import numpy as np
import pytest

from gpurecon.imaging.flicker import plane_gain_corrected
from gpurecon.imaging.intensity import measure_levels, robust_deviation


def test_levels_do_not_depend_on_sparse_signal_or_padding(rng):
    image = rng.normal(500, 20, (96, 128, 128))
    image[40:43, 60:63] += 5000
    levels = measure_levels(np.pad(image, 64))
    assert levels.background == pytest.approx(500, abs=3)
    assert levels.noise == pytest.approx(20, rel=0.08)


def test_levels_of_a_volume_too_large_for_torchs_quantile(rng):
    plane = rng.normal(100, 5, (300, 300)).astype("f4")
    assert measure_levels(np.broadcast_to(plane, (300, 300, 300))).noise == pytest.approx(
        5, rel=0.15
    )


@pytest.mark.parametrize(("quantile", "signal"), [(0.5, 0), (0.25, 0), (0.5, 0.03)])
def test_the_robust_deviation_is_that_of_the_noise(rng, quantile, signal):
    values = rng.normal(0, 3, 100_000) + 500 * (rng.random(100_000) < signal)
    assert robust_deviation(values, quantile) == pytest.approx(3, rel=0.02 + signal)


def test_a_flickering_gain_is_undone_and_fading_is_left(rng):
    image = rng.normal(100, 8, (30, 64, 64))
    fading = image * np.linspace(1, 0.4, 30)[:, None, None]
    assert plane_gain_corrected(fading) is fading
    ratio = plane_gain_corrected(image * rng.uniform(0.6, 1.6, (30, 1, 1))) / image
    assert ratio.std() < 0.01
