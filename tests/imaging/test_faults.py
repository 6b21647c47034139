"""The quick searches for hot pixels and padding find what SciPy's filters do."""

import numpy as np
import pytest
from scipy import ndimage

from gpurecon.imaging.hot_pixels import without_hot_pixels
from gpurecon.imaging.padding import RUN_VOX, is_padding
from gpurecon.imaging.tiling import is_constant


@pytest.mark.parametrize("dtype", ["u1", "u2", ">u2", "i2", "f4", "f8"])
@pytest.mark.parametrize("shape", [(1, 40, 50), (30, 3, 60), (7, 200, 150)])
def test_hot_pixels_are_those_far_above_all_neighbours(shape, dtype, rng):
    spikes = (rng.random(shape) < 0.02) * rng.integers(0, 200, shape)
    image = (rng.poisson(9, shape) + spikes).astype(dtype, order="F")
    around = np.ones((3, 3, 3), bool)
    around[:, 1, 1] = False
    low, lower_middle, upper_middle, high = (
        ndimage.rank_filter(image.astype(float), rank, footprint=around, mode="mirror")
        for rank in (0, 11, 12, 23)
    )
    is_hot = image - high > np.maximum(10 * 9.05, 8 * (high - low))
    expected = np.where(is_hot, (lower_middle + upper_middle) / 2, image).astype(dtype)
    np.testing.assert_array_equal(without_hot_pixels(image, 9.05), expected)
    assert is_hot.any()


@pytest.mark.parametrize("shape", [(3, 40, 50), (4, 5, 60), (4, 60, 1)])
def test_padding_is_what_an_opening_leaves(shape, rng):
    image = (rng.random(shape) < np.geomspace(0.3, 0.005, shape[0])[:, None, None]) * 1
    rows, columns = (
        ndimage.binary_opening(image == 0, np.ones(box))
        for box in ((1, 1, RUN_VOX), (1, RUN_VOX, 1))
    )
    np.testing.assert_array_equal(is_padding(image, 0), rows | columns)
    extended = np.pad(image == 0, ((0, 0), (20, 20), (20, 20)), "edge")
    squares = ndimage.binary_opening(extended, np.ones((1, RUN_VOX, RUN_VOX)))[:, 20:-20, 20:-20]
    np.testing.assert_array_equal(is_padding(image, 0, may_be_noise=True), squares)
    assert 0 < squares.mean() < 1


def test_one_voxel_in_a_corner_is_enough_to_vary():
    block = np.full((20, 20, 20), 3.0)
    block[10, 10, 10] = np.nan
    assert is_constant(block)
    block[0, 0, 0] = 4
    assert not is_constant(block)
