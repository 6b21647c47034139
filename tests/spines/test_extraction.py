import numpy as np
import pandas as pd
import pytest
import trimesh
from scipy import ndimage
from scipy.spatial import KDTree

import gpurecon
from benchmarks.spines import found_spines
from gpurecon import scenes, spines


@pytest.fixture(scope="module")
def scene():
    return scenes.dendrite(6)


@pytest.fixture(scope="module")
def dendrite(scene):
    return spines.extract_spines(scene[0])


def test_every_spine_is_found_once_and_closed(scene, dendrite):
    distance, nearest = KDTree(scene[1]).query(dendrite.tips)
    assert sorted(nearest) == list(range(6))
    assert distance.max() < 0.4
    assert dendrite.density == pytest.approx(6 / 16.2, rel=0.1)
    for mesh in [dendrite.surface, *dendrite.meshes()]:
        assert trimesh.Trimesh(mesh.vertices, mesh.faces, process=False).is_volume
    assert all(mesh.foot.any() for mesh in dendrite.meshes())


def test_two_dendrites_in_one_image(scene):
    image = np.concatenate([scene[0].data[0]] * 2, axis=1)
    assert len(spines.extract_spines(image, voxel_size=scene[0].voxel_size).spines) == 12


def test_spines_can_be_dropped_kept_and_cut_again(dendrite):
    np.testing.assert_array_equal(dendrite.drop([0, -1]).tips, dendrite.keep(range(1, 5)).tips)
    less, same, more = (dendrite.recut(1, rings).meshes()[1].volume for rings in (-1, 0, 1))
    assert less < same < more
    with pytest.raises(gpurecon.InputError, match="nothing"):
        dendrite.recut(1, -100)


def test_the_command_on_a_stack_and_then_on_its_surface(scene, tmp_path, command, refusal):
    gpurecon.write_volume(tmp_path / "a.tif", scene[0])
    assert command("spines", "extract", tmp_path / "a.tif", "-o", tmp_path / "out")[0] == 0
    table = pd.read_csv(tmp_path / "out/spines.csv")
    again = spines.measure_spines([tmp_path / "out" / name for name in table["file"]])
    np.testing.assert_allclose(again["foot_area"], table["foot_area"], rtol=1e-5)
    kinds = table["class"].to_numpy()[table["x"].argsort()]
    assert (kinds[0], kinds[2]) == ("mushroom", "stubby")
    surface = tmp_path / "out/surface.ply"
    assert "also an input" in refusal("spines", "extract", surface, "-o", tmp_path / "out")
    assert "6 spines" in command("spines", "extract", surface, "-o", tmp_path / "b")[1]


def test_an_empty_stack_gives_an_empty_table_and_clears_old_spines(tmp_path, command, refusal, rng):
    gpurecon.write_volume(tmp_path / "a.tif", rng.poisson(5, (12, 64, 64)))
    (tmp_path / "spines").mkdir()
    (tmp_path / "spines/notes.txt").touch()
    gpurecon.write_mesh(
        tmp_path / "spines/spine_0003.ply", gpurecon.Mesh(np.eye(3), np.array([[0, 1, 2]]))
    )
    arguments = "spines", "extract", tmp_path / "a.tif", "-o", tmp_path
    assert "--voxel-size" in refusal(*arguments)
    assert command(*arguments, "--voxel-size", 0.3, 0.1, 0.1)[0] == 0
    assert pd.read_csv(tmp_path / "spines.csv")[["file", "z", "class", "chord_99"]].empty
    assert [path.name for path in (tmp_path / "spines").iterdir()] == ["notes.txt"]


def test_a_neck_that_we_drew_has_no_width(dendrite, tmp_path, rng):
    z, y, x = (
        axis * step for axis, step in zip(np.indices((20, 80, 120)), (0.2, 0.1, 0.1), strict=True)
    )
    solid = (np.hypot(z - 2, y - 4) < 0.5) | (np.hypot(np.hypot(z - 2, x - 6), y - 5.7) < 0.4)
    image = rng.poisson(4 + ndimage.gaussian_filter(200.0 * solid, (1.25, 1, 1)))
    table = spines.extract_spines(image, voxel_size=(0.2, 0.1, 0.1)).save(tmp_path)
    for found in (table, spines.measure_spines(tmp_path / "spines")):
        assert found[["neck_width", "head_width"]].isna().to_numpy().tolist() == [[True, False]]
    assert (
        dendrite.table().query("`class` == 'stubby'")["neck_width"].notna().tolist() == [True] * 2
    )


def test_published_spines_are_found(spine_data):
    surfaces = sorted(spine_data.glob("*/surface_mesh.off"))
    found = [found_spines(path.parent, spines.extract_spines(path)) for path in surfaces]
    assert np.concatenate(found).mean() >= 0.8
