import base64
import io
import re

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import gpurecon
from gpurecon import scenes
from gpurecon.io.batch_records import claimed_batch
from gpurecon.plots.thumbnails import thumbnail


def rods(count):
    image = np.zeros((16, 48, 64), np.uint8)
    for y in range(6, 12 * count, 12):
        image[7:10, y : y + 3] = 200
    return image


@pytest.fixture
def start(tmp_path):
    for count, name in enumerate(["a", "b <i>#1", "c.v2"], 1):
        gpurecon.write_volume(tmp_path / f"in/{name}.tif", rods(count))
    return "trace", "--each", tmp_path / "in", "-o", tmp_path / "out", "--input", "mask"


def written(folder, pattern="*.swc"):
    return {path: path.stat().st_mtime_ns for path in folder.glob(pattern)}


def changed(folder, before):
    return sorted(path.stem for path, time in written(folder).items() if before.get(path) != time)


def test_each_image_gets_its_files_a_row_and_a_thumbnail(start, tmp_path, command):
    (tmp_path / "in/broken.tif").write_bytes(b"II")
    status, out, err = command(*start, "--quiet")
    assert (status, "6 trees in 3 images" in out, "broken.tif" in err) == (2, True, True)
    summary = pd.read_csv(tmp_path / "out/summary.csv").set_index("image")
    assert summary["trees"].to_dict() == {"a": 1, "b <i>#1": 2, "c.v2": 3}
    alone = gpurecon.trace(rods(3), input="mask")
    in_batch = gpurecon.read_swc(tmp_path / "out/c.v2.swc")
    assert in_batch.cable_length == pytest.approx(alone.cable_length, rel=1e-4)
    report = (tmp_path / "out/report.html").read_text()
    assert re.findall('href="(.*?)"', report) == ["a.png", "b%20%3Ci%3E%231.png", "c.v2.png"]
    assert ("<i>" in report, "broken.tif" in report) == (False, True)


def test_a_second_run_does_only_what_has_changed(start, tmp_path, command):
    out = tmp_path / "out"
    command(*start)
    before, summary = written(out), (out / "summary.csv").read_text()
    assert "3 of 3 images are finished" in command(*start)[2]
    assert (changed(out, before), (out / "summary.csv").read_text()) == ([], summary)
    gpurecon.write_volume(tmp_path / "in/a.tif", rods(4))
    (out / ".finished/c.v2.json").write_text('{"format_version": 1, "sta')
    assert "9 trees" in command(*start)[1]
    assert changed(out, before) == ["a", "c.v2"]
    before = written(out)
    (out / "a.png").unlink()
    (tmp_path / "in/b <i>#1.tif").unlink()
    assert "in 2 images" in command(*start)[1]
    assert changed(out, before) == ["a"]
    command(*start, "--voxel-size", 2, 2, 2)
    assert set(pd.read_csv(out / "summary.csv")["units"]) == {"um"}


def test_an_image_takes_its_own_somas_and_no_foreign_tracing_is_lost(start, tmp_path, command):
    (tmp_path / "in/a.somas.csv").write_text("z,y,x\n8,7,30\n")
    (gold := tmp_path / "out/c.v2.swc").parent.mkdir()
    gold.write_text("1 1 0 0 0 1 -1\n")
    status, _, err = command(*start, "--somas", tmp_path / "in")
    assert (status, "from elsewhere" in err, gold.read_text()) == (2, True, "1 1 0 0 0 1 -1\n")
    assert pd.read_csv(tmp_path / "out/summary.csv")["somas"].tolist() == [1, 0]


def test_faults_of_the_whole_batch_are_one_line(start, tmp_path, refusal):
    images = sorted((tmp_path / "in").iterdir())
    assert "add --each" in refusal("trace", *images, "-o", tmp_path / "a.swc")
    assert "another output" in refusal(*start, "-o", tmp_path / "in")
    assert "NAME.somas.csv" in refusal(*start, "--somas", images[0])
    assert "no such checkpoint" in refusal(*start, "--checkpoint", "none.pt")
    assert "not available" in refusal(*start, "--device", "cuda:99")


def test_cultures_on_a_worker_keep_their_warnings_and_resume(tmp_path, command):
    gpurecon.write_volume(tmp_path / "in/a.tif", scenes.culture((256, 256), neurons=2)[0])
    gpurecon.write_volume(tmp_path / "in/blank.tif", np.zeros((64, 64), np.uint8))
    start = "cultures", tmp_path / "in", "-o", tmp_path / "out", "--channel", 0, "--quiet"
    status, _, err = command(*start, "--workers", 1)
    assert (status, "blank.tif: no soma" in err) == (0, True)
    neurons, summary = (pd.read_csv(tmp_path / f"out/{n}.csv") for n in ("neurons", "summary"))
    assert summary["neurons"].tolist() == [2, 0]
    mean = neurons["cable_length"].sum() / neurons["neurites"].sum()
    assert summary["mean_neurite_length"].tolist() == pytest.approx([mean, np.nan], nan_ok=True)
    before, table = written(tmp_path, "out/*/*.swc"), (tmp_path / "out/neurons.csv").read_text()
    assert command(*start)[0] == 0
    assert written(tmp_path, "out/*/*.swc") == before
    assert (tmp_path / "out/neurons.csv").read_text() == table
    assert "blank.tif: no soma" in (tmp_path / "out/report.html").read_text()


def test_a_thumbnails_trees_lie_on_their_image():
    forest = gpurecon.trace(rods(1), input="mask", voxel_size=(1, 0.5, 0.5))
    picture = Image.open(io.BytesIO(base64.b64decode(thumbnail(forest, rods(1)))))
    assert picture.size == (256, 192)
    rows = np.asarray(picture, float).mean(1)
    assert np.ptp(rows, axis=1).argmax() == pytest.approx(4 * 7.5, abs=2)  # the coloured one
    assert rows[26:34].min() > 60 > rows[40:].max()


def test_a_changed_result_is_made_again_and_kept_beside_the_new_one(start, tmp_path, command):
    out = tmp_path / "out"
    command(*start)
    before, sound = written(out), (out / "a.swc").read_bytes()
    (out / "a.swc").write_bytes(damaged := sound[:-40] + bytes(40))
    assert "a.swc: is damaged or edited" in command(*start)[2]
    assert changed(out, before) == ["a"]
    assert [(out / name).read_bytes() for name in ("a.swc", "a.swc.changed")] == [sound, damaged]


def test_a_second_batch_is_kept_out_of_the_folder(start, tmp_path, refusal):
    with claimed_batch(tmp_path / "out"):
        assert "in use by another run" in refusal(*start)
