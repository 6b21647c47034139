import numpy as np
import pytest
from scipy import ndimage

from gpurecon.structures.voxels import Voxels


def of(mask):
    return Voxels(mask.shape, np.flatnonzero(mask))


def test_depths_are_scipys_distance_transform(rng):
    mask = ndimage.gaussian_filter(rng.normal(size=(12, 20, 25)), 2) > 0
    expected = ndimage.distance_transform_edt(mask, (2, 1, 1))[mask]
    np.testing.assert_allclose(of(mask).depths((2, 1, 1)), expected)


@pytest.mark.parametrize("spacing", [(1, 1, 1), (2.5, 1, 1)])
def test_a_spheres_area(spacing):
    offsets = (
        np.moveaxis(np.indices((50, 50, 50)), 0, -1) - (12.3 if spacing[0] > 1 else 24.3, 24, 25)
    ) * spacing
    voxels = of(np.linalg.norm(offsets, axis=-1) <= 20)
    area = voxels.surface_areas(np.ones(len(voxels), int), spacing)[1]
    assert area == pytest.approx(4 * np.pi * 400, rel=0.02)


def test_any_box_can_be_painted(rng):
    values = rng.integers(0, 3, (6, 7, 8))
    np.testing.assert_array_equal(
        of(values).as_array(values[values > 0])[2:5, 1:, :3], values[2:5, 1:, :3]
    )
