from functools import cache

import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy import ndimage
from scipy.stats import ttest_ind

import gpurecon
from benchmarks.methods.cultures import cable_changes, score_generated, score_real
from benchmarks.methods.tissue import dice
from gpurecon import cultures, scenes, trace_culture
from gpurecon.cultures import planes

Y, X = np.indices((200, 260))


def disc(y, x, radius=18):
    return np.hypot(Y - y, X - x) < radius


def ray(y, x, degrees, length, width=1.6):
    along = ((X - x) + 1j * (Y - y)) * np.exp(-1j * np.radians(degrees))
    return np.exp(-0.5 * (along.imag / width) ** 2) * ((along.real > 0) & (along.real < length))


def photograph(*parts):
    return np.random.default_rng(0).poisson(
        30 + 400 * ndimage.gaussian_filter(np.max(parts, 0) * 1.0, 0.6)
    )


@pytest.fixture(scope="module")
def scene():
    return scenes.culture((256, 256), neurons=2, seed=1)


def test_real_masks_and_somas(data):
    overlap, _, somas, _ = score_real(data)
    assert overlap >= 0.74  # those masks are another program's output, and no truth
    assert somas >= 0.92


@cache
def changes_of_cable(path):
    finer, _, transposed = cable_changes(tifffile.imread(path))
    return {"finer": finer, "transposed": transposed}


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("chir99021_2", "finer"),
        ("chir99021_2", "transposed"),
        ("chir99021_10", "finer"),
        ("chir99021_10", "transposed"),
    ],
)
def test_finer_pixels_and_transposing_keep_a_real_cultures_cable(data, name, change):
    assert abs(changes_of_cable(data / "cultures" / f"{name}.tif")[change]) < 0.1


@pytest.mark.parametrize(
    ("images", "least_crossings", "least_cable"), [(7, 0.85, 0.9), (14, 0.82, 0.88)]
)
def test_generated_crossings_and_cable(images, least_crossings, least_cable):
    crossings, cable, false_somas = score_generated(range(images))
    assert not false_somas
    assert crossings >= least_crossings
    assert cable >= least_cable


@pytest.mark.parametrize("angle", [15, 25, 45])
def test_crossing_neurites_keep_their_somas(angle):
    rise, run = 100 * np.sin(np.radians(angle)), 100 * np.cos(np.radians(angle))
    starts = [(100 - rise, 140 - run, angle), (100 + rise, 140 - run, -angle)]
    image = photograph(*(disc(y, x, 15) for y, x, _ in starts), *(ray(*s, 170) for s in starts))
    labels = trace_culture(image).labels
    for y, x, _ in starts:
        assert (
            labels[round(y + 1.6 * (100 - y)), round(x + 1.6 * run)]
            == labels[round(y), round(x)]
            > 0
        )
    assert labels.max() == 2


def test_touching_somas_are_split_and_a_side_branch_is_kept():
    image = photograph(disc(100, 60), disc(100, 93), ray(100, 93, 0, 140), ray(100, 160, 50, 60))
    table = trace_culture(image).table.sort_values("x")
    np.testing.assert_allclose(table[["y", "x"]], [[100, 60], [100, 93]], atol=3)
    assert table["branch_points"].tolist() == [0, 1]
    assert table["cable_length"].iloc[1] == pytest.approx(180, rel=0.1)


def test_a_known_profile_on_an_uneven_background():
    rays = [ray(100, 70, degrees, 110) for degrees in (10, 100, 250)]
    distance = np.hypot(Y - 100, X - 70)
    bell = 300 * np.exp(-0.5 * ((distance - 55) / 15) ** 2)
    ground = 200 + 1.5 * X + 80 * np.sin(Y / 40)
    marker = ground + np.where(disc(100, 70), 90, bell * rays[0] + 50 * (rays[1] + rays[2]))
    image = np.stack([photograph(disc(100, 70), *rays), marker])[:, None]
    found = trace_culture(image, channel=0, axon=1, voxel_size=(0.28, 0.28))
    axon = found.profiles.query("channel == 1 and type == 2")
    true = 300 * np.exp(-0.5 * ((np.hypot(axon.y / 0.28 - 100, axon.x / 0.28 - 70) - 55) / 15) ** 2)
    assert np.abs(axon["intensity"] - true).max() < 0.05 * 300
    row = found.table.iloc[0]
    area = 300 * 15 * np.sqrt(2 * np.pi) * 0.28
    expected = 300, 15 * 0.28, area, area / 19.6 / 50
    assert tuple(row[["ais_height", "ais_width", "ais_area", "ais_ratio"]]) == pytest.approx(
        expected, rel=0.05
    )
    assert row["soma_intensity_1"] == pytest.approx(90, rel=0.1)


def test_tiles_leave_no_seams_and_a_stack_is_projected(scene, monkeypatch):
    plane = scene[0].data[0, 0]
    whole = trace_culture(plane)
    monkeypatch.setattr(planes, "TILE_VOX", 100)
    assert dice(trace_culture(np.stack([0 * plane, plane])).mask, whole.mask) > 0.995


@pytest.mark.parametrize(
    "image", [0 * Y, photograph(0 * Y), photograph(ray(9, 9, 30, 300), ray(190, 9, -30, 300))]
)
def test_no_soma_gives_empty_results_and_says_why(image, tmp_path, command):
    gpurecon.write_volume(tmp_path / "a.tif", image)
    status, _, err = command("cultures", tmp_path / "a.tif", "-o", tmp_path)
    assert (status, "no soma" in err) == (0, True)
    assert pd.read_csv(tmp_path / "a/neurons.csv")[["neuron", "ais_area"]].empty
    assert pd.read_csv(tmp_path / "a/profiles.csv")[["distance", "intensity"]].empty


def test_a_batch_with_a_bad_file_groups_and_an_own_model(scene, tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "ab":
        gpurecon.write_volume(f"in/{name}.tif", scene[0])
    gpurecon.write_volume("in/a.mask.tif", scene[2])
    (tmp_path / "in/0.tif").write_text("no image")
    (tmp_path / "g.csv").write_text("Image;Group\na.tif;<b>$x\nb;y\n")
    assert command("cultures-fit", "in/a.tif", "--channel", 0, "-o", "m.json")[0] == 0
    options = "--dendrite", 0, "--axon", 1, "--groups", "g.csv", "--model", "m.json"
    status, out, err = command("cultures", "in", "-o", "out", *options)
    assert (status, "4 neurons in 2 images" in out, "0.tif" in err) == (2, True, True)
    assert dice(gpurecon.read_volume("out/b/mask.tif").data[0, 0] > 0, scene[2]) > 0.8
    forest = gpurecon.read_swc("out/b/neurons.swc")
    reaches_a_soma = forest.is_soma[forest.roots][forest.tree_labels()]
    assert set(forest.types[reaches_a_soma]) == {1, 2, 3}
    assert not forest.types[~reaches_a_soma].any()
    report = (tmp_path / "out/report.html").read_text()
    assert "unit of replication is the image" in report
    assert "<b>" not in report


@pytest.mark.parametrize("unit", ["image", "neuron"])
def test_groups_are_compared_by_the_stated_unit(unit, rng):
    values = rng.normal(size=(6, 4))
    neurons = pd.DataFrame({"image": np.repeat(list("abcdef"), 4), "ais_area": values.ravel()})
    groups = pd.DataFrame({"image": list("abcdef"), "group": list("xxxyyy")})
    tests = cultures.compare_groups(neurons, groups, unit=unit)[0]
    samples = (values.mean(1) if unit == "image" else values).reshape(2, -1)
    assert tests["p"].item() == pytest.approx(ttest_ind(*samples, equal_var=False).pvalue)


def test_the_animal_may_be_the_unit_and_is_recommended(rng, caplog):
    values = rng.normal(size=(6, 4))
    images = list("abcdefghijkl")
    neurons = pd.DataFrame({"image": np.repeat(images, 2), "ais_area": values.ravel()})
    groups = pd.DataFrame(
        {"image": images, "group": np.repeat(["x", "y"], 6), "animal": np.repeat(range(6), 2)}
    )
    tests, means = cultures.compare_groups(neurons, groups, unit="animal")
    expected = ttest_ind(*values.mean(1).reshape(2, 3), equal_var=False).pvalue
    assert tests["p"].item() == pytest.approx(expected)
    assert len(cultures.plot_groups(tests, means).axes) == 1
    assert not caplog.text
    assert cultures.compare_groups(neurons, groups)[0]["n_first"].item() == 6
    assert "choose the animal" in caplog.text
    with pytest.raises(gpurecon.InputError, match="cannot share a test"):
        cultures.compare_groups(neurons.assign(units=["um", "voxel"] * 12), groups)
