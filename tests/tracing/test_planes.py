import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import gpurecon
from benchmarks.neurites.planes import mask_coverage, mesh_images, neuron_f1s
from gpurecon import Forest, scenes

CROSS = Forest(
    [[0, 10, 0], [0, 110, 159], [0, 110, 0], [0, 10, 159]], [-1, 0, -1, 2], units="voxel"
)


@pytest.fixture(scope="module")
def culture():
    image, truth, _ = scenes.culture((256, 256), neurons=2, seed=1)
    return image.data[0, 0], truth


@pytest.mark.parametrize("options", [{}, {"field": "ridge"}, {"input": "field"}, {"input": "mask"}])
def test_two_neurites_cross_in_a_plane(options, rng):
    field = gpurecon.render_field(CROSS, (1, 120, 160))[0]
    image = {"field": field, "mask": field > 0.5}.get(
        options.get("input"), rng.poisson(50 + 300 * field**2)
    )
    forest = gpurecon.trace(image, **options)
    assert gpurecon.compare(CROSS, forest, tolerance=1.5)["neuron_f1"] > 0.97
    assert not forest.points[:, 0].any()


def test_the_command_roots_each_neuron_at_its_soma_in_um(culture, tmp_path, command):
    image, truth = culture
    gpurecon.write_volume(tmp_path / "a.tif", image, voxel_size=(0.5, 0.5))
    assert "(2 with a soma)" in command("trace", tmp_path / "a.tif", "-o", tmp_path / "a.swc")[1]
    forest = gpurecon.read_swc(tmp_path / "a.swc")
    assert forest.units == "um"
    assert gpurecon.compare(truth, forest.in_units("voxel"))["neuron_f1"] > 0.9
    assert list(pd.read_csv(tmp_path / "a.review.csv")) == [
        "z",
        "y",
        "x",
        "kind",
        "doubt",
        "neuron",
        "cable",
    ]


@pytest.mark.parametrize("zoom", [0.5, 2])
def test_the_cable_is_the_same_at_another_pixel_size_and_transposed(culture, zoom):
    other = ndimage.zoom(culture[0].T, zoom, order=1, grid_mode=True, mode="nearest")
    assert gpurecon.trace(other).cable_length / zoom == pytest.approx(
        gpurecon.trace(culture[0]).cable_length, rel=0.1
    )


def test_blocks_and_devices_give_the_same_trees(culture, accelerator):
    pieced = gpurecon.trace(culture[0], block_size=128, device=accelerator)
    assert gpurecon.compare(gpurecon.trace(culture[0]), pieced)["neuron_f1"] > 0.95


def test_a_plane_of_noise_is_empty_and_a_thin_strip_is_refused(rng):
    assert not len(gpurecon.trace(rng.poisson(50, (100, 130))))
    with pytest.raises(gpurecon.InputError, match="axes"):
        gpurecon.trace(np.ones((3, 200)))


def test_real_neurons_and_meshes(data):
    assert neuron_f1s("planar").mean() >= 0.8
    on_mask, reached = mask_coverage(mesh_images()[::4])
    assert on_mask >= 0.7
    assert reached >= 0.88
