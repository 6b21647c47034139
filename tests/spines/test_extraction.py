import numpy as np
import pandas as pd
import pytest
import trimesh
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import gpurecon
from benchmarks.methods.spine_phantom import Phantom
from benchmarks.methods.spines import found_spines, score_heads, score_surfaces, score_tips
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
    assert np.concatenate(found).mean() >= 0.85


def test_the_papers_threshold_finds_them_too(scene):
    found = spines.extract_spines(scene[0], settings="paper")
    assert sorted(KDTree(scene[1]).query(found.tips)[1]) == list(range(6))
    assert found.length == pytest.approx(16.2, rel=0.05)


@pytest.mark.parametrize("stretch", [1, 3])
def test_a_mesh_gives_the_same_spines_however_it_lies(stretch):
    phantom = Phantom.draw(5, 0)
    plain = spines.extract_spines(mesh := phantom.surface(stretch))
    assert len(plain.spines) == 5
    assert plain.length == pytest.approx(phantom.length, rel=0.05)
    for turn in (
        Rotation.from_euler("y", 90, degrees=True),
        Rotation.random(None, np.random.default_rng(1)),
    ):
        turned = spines.extract_spines(gpurecon.Mesh(turn.apply(mesh.vertices), mesh.faces))
        assert sorted(map(tuple, turned.spines)) == sorted(map(tuple, plain.spines))
        assert turned.length == pytest.approx(plain.length, rel=0.01)
        assert KDTree(turn.apply(plain.tips)).query(turned.tips)[0].max() < 0.05


def test_a_stated_stretch_is_used_and_one_that_cannot_apply_is_refused(scene, tmp_path, command):
    gpurecon.write_mesh(tmp_path / "a.ply", Phantom.draw(4, 1).surface(4))
    start = "spines", "extract", tmp_path / "a.ply", "-o", tmp_path / "out", "--axial-stretch"
    assert "4 spines" in command(*start, 4)[1]
    assert "at least 1" in command(*start, 0.5)[2]
    with pytest.raises(gpurecon.SettingsError, match="axial_stretch"):
        spines.extract_spines(scene[0], settings=spines.SpineSettings(axial_stretch=2))


def test_beaded_generated_surfaces_have_no_false_spines():
    assert score_surfaces(range(1, 3)) == (20, 20, 0)


@pytest.mark.parametrize("optics", ["0.07 µm confocal", "0.14 µm confocal"])
def test_head_volumes_are_those_before_the_blur(optics):
    f1, ratio = score_heads(range(1), optics)
    assert f1 >= 0.95
    assert ratio == pytest.approx(1, abs=0.2)


def test_a_saturated_shaft_still_gives_volumes_and_a_saturated_head_none(scene, dendrite):
    image = scene[0].data[0]
    clipped = spines.extract_spines(image.clip(0, 165), voxel_size=scene[0].voxel_size)
    thin = np.argsort(dendrite.head_volumes)[:2]
    same = KDTree(clipped.tips).query(dendrite.tips[thin])[1]
    assert clipped.head_volumes[same] == pytest.approx(dendrite.head_volumes[thin], rel=0.25)
    assert np.isnan(clipped.head_volumes).sum() >= 2


def test_widths_under_the_resolution_are_flagged_and_a_mesh_cannot_tell(dendrite):
    table = dendrite.table().sort_values("x")
    assert table["head_resolved"].all()
    blurred = Phantom.draw(4, 0).image((0.3, 0.1, 0.1), (0.5, 0.17, 0.17))
    assert not spines.extract_spines(blurred).table()["neck_resolved"].any()
    assert table["neck_resolved"].tolist()[2::3] == [True, True]  # the stubby ones
    unknown = spines.extract_spines(dendrite.surface).table()
    assert unknown[["head_volume", "neck_resolved", "head_resolved"]].isna().all(axis=None)


def test_each_spine_has_its_dendrite_and_its_distance_along_it(scene, tmp_path):
    bare = scenes.dendrite(6)[0].data[0].copy()
    bare[:, :, 80:] = bare[:, :, :1]
    found = spines.extract_spines(
        np.concatenate([scene[0].data[0], bare], 1), voxel_size=(0.2, 0.1, 0.1)
    )
    table, dendrites = (
        found.save(tmp_path),
        pd.read_csv(tmp_path / "dendrites.csv").sort_values("y"),
    )
    assert dendrites["spines"].tolist() == [6, 3]
    assert dendrites["density"].tolist() == pytest.approx([6 / 16.2, 3 / 16.2], rel=0.05)
    starts = dendrites.set_index("dendrite")["x"][table["dendrite"]].to_numpy()
    assert table["distance"].tolist() == pytest.approx(np.abs(table["x"] - starts), abs=0.4)


def test_a_head_beside_a_fork_counts_as_its_shaft_does(rng):
    z, y, x = np.ogrid[0:4:0.2, 0:12:0.1, 0:14:0.1]
    solid = (np.hypot(z - 2, y - 3) < 0.5) | ((np.hypot(z - 2, x - 7) < 0.45) & (y > 3))
    solid |= np.hypot(np.hypot(z - 2, x - 8.2), y - 4.3) < 0.33
    solid |= (np.hypot(z - 2, x - 8.2) < 0.12) & (y > 3) & (y < 4.3)
    image = rng.poisson(4 + ndimage.gaussian_filter(200.0 * solid, (1.25, 1, 1)))
    found = spines.extract_spines(image, voxel_size=(0.2, 0.1, 0.1))
    assert len(found.spines) == 1
    assert sorted(found.densities()["length"]) == pytest.approx([7, 7, 9], abs=0.7)


def test_real_stacks(data):
    assert spines.extract_spines(data / "spiny-dendrites/fine.tif").length == pytest.approx(
        11, rel=0.15
    )
    assert score_tips(data, "later_1") >= 0.8
