"""Each compiled loop against an independent answer, or against its batched route on a device."""

import os
import subprocess
import sys

import numpy as np
import pytest
import simulated_gpu
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.segmentation import watershed

import gpurecon
from gpurecon import kernels, scenes, tracing
from gpurecon.assembly.model import join_model, tree_model
from gpurecon.cultures.nearest import dilated, flood_outward, nearest_pixels
from gpurecon.fields.sampling import sample
from gpurecon.fields.thinning import _fill_pinholes
from gpurecon.kernels.cpu.point_index import PointIndex
from gpurecon.runtime.compiled import on_threads, over_ranges
from gpurecon.runtime.devices import float_tensor
from gpurecon.runtime.transfers import fetch_together, kept_on_device, send_together

SEEDS = st.integers(0, 10_000)


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@given(SEEDS, st.integers(0, 300), st.sampled_from([1, 3, 40]), st.sampled_from([1.5, np.inf]))
def test_the_point_index_answers_as_scipy_does(seed, count, wanted, reach):
    rng = np.random.default_rng(seed)
    points, places = rng.normal(0, 3, (count, 3)), rng.normal(0, 4, (5, 6, 3))
    distance, rows = PointIndex(points).nearest(places, wanted, reach)
    expected = KDTree(points).query(places, wanted, distance_upper_bound=reach)
    np.testing.assert_allclose(distance, expected[0])
    np.testing.assert_array_equal(rows, expected[1])


def test_the_point_index_bears_equal_points_and_nan():
    points = np.r_[np.zeros((100, 3)), np.full((3, 3), np.nan), np.ones((1, 3))]
    distance, rows = PointIndex(points).nearest(np.array([[2.0, 1, 1], [np.nan] * 3]))
    assert (distance.tolist(), rows.tolist()) == ([1, np.inf], [103, 104])


@pytest.mark.parametrize("kind", ["f4", "u1", "u2", ">u2", "f2", "i8"])
@pytest.mark.parametrize("shape", [(5, 6, 7), (1, 6, 7)])
def test_interpolation_is_scipys(kind, shape, rng):
    volume, places = rng.integers(0, 200, shape).astype(kind), rng.uniform(-2, 9, (200, 3))
    expected = ndimage.map_coordinates(volume.astype("f8"), places.T, order=1, mode="nearest")
    np.testing.assert_allclose(sample(volume, places), expected, atol=1e-9)


def test_the_foreground_and_the_seeds_are_the_same_on_a_device(block, accelerator):
    field = gpurecon.render_field(block[1], block[0].shape)
    there = torch.from_numpy(field).to(accelerator)
    ours, theirs = tracing.find_foreground(field), tracing.find_foreground(there)
    np.testing.assert_array_equal(ours.points, theirs.points)
    np.testing.assert_allclose([ours.height, ours.density], [theirs.height, theirs.density], 1e-5)
    seeds = tracing.choose_seeds(ours, field).points
    np.testing.assert_allclose(tracing.choose_seeds(ours, there).points, seeds, atol=1e-4)


def test_seeds_are_a_column_apart_along_a_fibre_and_a_neighbour_keeps_its_own():
    lines = gpurecon.Forest([[8, 8, 0], [8, 8, 99], [8, 12, 0], [8, 12, 99]], [-1, 0, -1, 2])
    field, settings = gpurecon.render_field(lines, (16, 20, 100)), gpurecon.TraceSettings()
    points = tracing.choose_seeds(tracing.find_foreground(field), field).points
    for row in (8, 12):
        steps = np.diff(np.sort(points[np.abs(points[:, 1] - row) < 1, 2]))
        assert steps.sum() > 80
        assert steps.min() >= settings.column_length_vox - 0.1
        assert steps.max() <= 2 * settings.column_length_vox + 1


def test_threads_share_all_rows_once_and_pass_errors_on(three_threads):
    assert over_ranges(range, 10, least=2) == [range(3), range(3, 6), range(6, 10)]
    assert over_ranges(range, 10, least=20) == [range(10)]
    with pytest.raises(ZeroDivisionError):
        over_ranges(lambda start, stop: 1 / (10 - stop), 10, least=2)


def test_work_on_threads_keeps_its_order_and_may_share_out_work_itself(three_threads):
    def products(factor):
        return on_threads(lambda other: factor * other, range(5))

    assert on_threads(products, range(40)) == np.outer(range(40), range(5)).tolist()
    assert on_threads(products, []) == []


def test_threads_and_chunks_change_no_tracing(request, monkeypatch):
    image = scenes.culture((256, 256), neurons=3)[0]
    plain = gpurecon.trace(image, channel=0)
    request.getfixturevalue("three_threads")
    monkeypatch.setattr(join_model, "_ROWS_AT_ONCE", 50)
    monkeypatch.setattr(tree_model, "_VERTICES_AT_ONCE", 50)
    shared_out = gpurecon.trace(image, channel=0)
    np.testing.assert_array_equal(shared_out.parent, plain.parent)
    np.testing.assert_allclose(shared_out.joins.probability, plain.joins.probability, atol=1e-3)


def test_the_number_of_threads_changes_no_kernels_result(rng, request):
    points = rng.normal(size=(40_000, 3)) + 8 * rng.integers(0, 7, (40_000, 3))
    corners = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]

    def results():
        mixture = kernels.fit_mixture(points, 8.0 * np.argwhere(np.ones((7, 7, 7))))
        return [
            mixture.means,
            kernels.enclosing_ellipsoids(points, mixture.labels).shapes,
            kernels.chord_lengths(corners, [[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]], 5000),
            kernels.kmeans(np.tile(points, (8, 1)), 5).labels,
        ]

    alone = results()
    request.getfixturevalue("three_threads")
    for shared, expected in zip(results(), alone, strict=True):
        np.testing.assert_allclose(shared, expected, rtol=1e-7, atol=1e-9)


@given(SEEDS)
def test_pinholes_are_the_small_pieces_outside_a_mask(seed):
    mask = np.random.default_rng(seed).random((12, 15)) < 0.55
    holes = ndimage.label(~mask)[0]
    expected = mask | (np.bincount(holes.ravel()) < 4)[holes]
    _fill_pinholes(mask)
    np.testing.assert_array_equal(mask, expected)


@given(SEEDS)
def test_dilation_and_distance_are_scipys(seed):
    mask = np.random.default_rng(seed).random((20, 25)) < 0.03
    mask[3:9, 4:8] = True
    np.testing.assert_array_equal(dilated(mask, 2), ndimage.maximum_filter(mask, 5))
    distance, nearest = nearest_pixels(mask, np.argwhere(~mask))
    np.testing.assert_allclose(distance, ndimage.distance_transform_edt(~mask)[~mask])
    assert mask[*nearest.T].all()


@given(SEEDS)
def test_the_flood_reaches_what_scikit_images_watershed_does(seed):
    rng = np.random.default_rng(seed)
    mask = ndimage.gaussian_filter(rng.normal(size=(40, 40)), 2) > 0
    labels = np.zeros(mask.shape, np.int32)
    labels[*3 * rng.permutation(np.argwhere(mask[::3, ::3]))[:3].T] = (
        1,
        2,
        3,
    )  # none share a neighbour
    height = ndimage.distance_transform_edt(labels == 0) + 0.01 * rng.random(mask.shape)  # no ties
    expected = watershed(height, labels, mask=mask)
    pixels = np.argwhere(mask & (labels == 0))
    flood_outward(labels, pixels[height[*pixels.T].argsort(kind="stable")])
    np.testing.assert_array_equal(labels, expected)


@pytest.mark.parametrize("kind", ["u1", "u2", "f4", "f8"])
def test_slices_of_a_kept_image_are_not_sent_again(kind, rng):
    image, device = rng.integers(0, 60_000, (9, 10, 11)).astype(kind), torch.device("simgpu")
    other = image.copy()
    with kept_on_device(image, device), simulated_gpu.watch() as usage:
        boxes = np.s_[:], np.s_[2:7:2, 1:, :4], np.s_[3]
        parts = [float_tensor(image[box], device) for box in boxes]
        assert usage.bytes_copied == 0
        parts += [float_tensor(image[::-1], device), float_tensor(other[1:], device)]
    for part, box in zip(parts, (*boxes, np.s_[::-1], np.s_[1:]), strict=True):
        np.testing.assert_array_equal(part.cpu(), image[box])
    image += 1  # afterwards, it is read anew
    np.testing.assert_array_equal(float_tensor(image, device).cpu(), image)


def test_arrays_travel_together_with_one_wait_each_way(rng):
    arrays = [rng.random(shape) for shape in ((3, 4), (0, 2), (5,))]
    with simulated_gpu.watch() as usage:
        returned = fetch_together(send_together(arrays, torch.device("simgpu")))
    assert usage.syncs == 2
    for one, other in zip(arrays, returned, strict=True):
        np.testing.assert_array_equal(one, other)


def test_the_process_that_compiles_a_loop_gets_the_same_digits_as_those_after_it(tmp_path):
    program = (
        "import torch; from gpurecon import kernels\n"
        "points = torch.randn(3000, 3, generator=torch.Generator().manual_seed(0)).double()\n"
        "print(kernels.enclosing_ellipsoids(points, torch.arange(3000) % 40).shapes.tolist())"
    )
    empty_cache = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", program]
    compiling = subprocess.check_output(command, env=empty_cache)
    assert list(tmp_path.rglob("*.nbc"))
    assert subprocess.check_output(command, env=empty_cache) == compiling
