"""Bright tissue that yields no nuclei."""

import numpy as np
import pytest
from scipy import ndimage

from gpurecon import NucleiSettings, count_nuclei


@pytest.fixture(scope="module")
def half_solid():
    """A plane with nuclei on the left, and tissue that is evenly as bright on the right."""
    ys, xs = np.indices((160, 320))
    is_bright = (np.hypot(ys % 32 - 16, xs % 32 - 16) < 7) | (xs >= 160)
    return np.random.default_rng(0).poisson(20 + ndimage.gaussian_filter(200.0 * is_bright, 1))


@pytest.mark.parametrize("block_size", [None, 64])
def test_it_is_reported_and_adds_no_area_to_a_density(half_solid, block_size, caplog, tmp_path):
    found = count_nuclei(half_solid, block_size=block_size)
    unresolved = np.asarray(found.unresolved)[0]
    assert unresolved[:, 160:].mean() > 0.9
    assert not unresolved[:, :156].any()
    assert "yields none" in caplog.text
    assert found.densities()["density"][0] == pytest.approx(1e6 / 32**2, rel=0.15)
    found.save(tmp_path)
    assert "yields none" in (tmp_path / "report.html").read_text()


def test_a_setting_keeps_it_in_the_densities(half_solid):
    found = count_nuclei(half_solid, settings=NucleiSettings(unresolved="include"))
    assert found.counted_volume == np.diff(found.frame).prod()


def test_ordinary_tissue_has_none(counted):
    assert counted.unresolved is None
