import errno
import json
import os
from contextlib import contextmanager

import pytest

import gpurecon
from gpurecon.io.folders import batch_files
from gpurecon.io.output_folder import OutputFolder

TREES = "1 2 0 0 0 1 -1\n2 2 20 0 0 1 1\n3 2 0 50 0 1 -1\n4 2 9 50 0 1 3\n"


@pytest.fixture
def tracing(tmp_path):
    (tmp_path / "a.swc").write_text(TREES)
    return tmp_path / "a.swc"


def names(folder):
    return {path.name for path in folder.iterdir()} - {"report.html", "run.json"}


def save_numbered(folder, tracing, count):
    files = {f"tree_{number}.swc": gpurecon.read_swc(tracing) for number in range(count)}
    OutputFolder(folder, "trees", usual=["tree_*.swc"]).save(files, "Trees", {}, {"gpurecon": "1"})


@pytest.mark.parametrize("has_list", [True, False], ids=["ours", "the release's"])
def test_a_second_run_removes_only_what_the_first_wrote(tracing, tmp_path, command, has_list):
    save_numbered(out := tmp_path / "out", tracing, 2)
    (out / "tree_7.swc").write_text(TREES)
    if not has_list:
        (out / "run.json").unlink()
    command("measure", tracing, "-o", out)
    save_numbered(out, tracing, 1)
    assert {name for name in names(out) if name.endswith(".swc")} == {"tree_0.swc", "tree_7.swc"}
    assert "summary.csv" in names(out)


def test_an_edited_file_is_kept_and_named(tracing, tmp_path, caplog):
    save_numbered(out := tmp_path / "out", tracing, 2)
    (out / "tree_1.swc").write_text(TREES)
    save_numbered(out, tracing, 1)
    assert "tree_1.swc: is from an earlier" in caplog.text
    assert len(names(out)) == 2


@pytest.mark.parametrize("added", ["", "9 2 0 0 9 1 1\n"], ids=["as written", "edited"])
def test_extract_leaves_only_its_neurons_and_edited_ones(tracing, tmp_path, command, added):
    command("extract", tracing, "--longest", 2, "-o", out := tmp_path / "out")
    with (out / "neuron_0002.swc").open("a") as file:
        file.write(added)
    warnings = command("extract", tracing, "--longest", 1, "-o", out)[2]
    assert ("neuron_0002.swc: is from an earlier" in warnings) == bool(added)
    assert len(list(out.iterdir())) == 1 + bool(added)


def test_extract_removes_its_files_with_five_digits(tracing, tmp_path, command):
    command("extract", tracing, "--longest", 2, "-o", out := tmp_path / "out")
    (out / "neuron_0002.swc").rename(out / "neuron_10000.swc")
    command("extract", tracing, "--longest", 1, "-o", out)
    assert [path.name for path in out.iterdir()] == ["neuron_0001.swc"]


def test_a_list_of_files_cannot_reach_out_of_its_folder(tracing, tmp_path, command):
    (tmp_path / "out").mkdir()
    (tmp_path / "notes.txt").touch()
    listed = {"gpurecon": "1", "files": {"measure": {"../notes.txt": 0}}}
    (tmp_path / "out/run.json").write_text(json.dumps(listed))
    assert command("measure", tracing, "-o", tmp_path / "out")[0] == 0
    assert (tmp_path / "notes.txt").exists()


def test_a_batch_names_what_it_skips(tracing, tmp_path, caplog):
    (tmp_path / "b.hoc").touch()
    (tmp_path / "more").mkdir()
    assert len(gpurecon.measure(tmp_path).summary) == 1
    assert "skipped, as of another kind: b.hoc, more" in caplog.text


@contextmanager
def ordinary_user():
    is_root = os.geteuid() == 0
    os.seteuid(65534 if is_root else os.geteuid())
    try:
        yield
    finally:
        os.seteuid(0 if is_root else os.geteuid())


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
def test_a_missing_right_is_named_as_such(tracing, tmp_path):
    result = gpurecon.measure(tracing)
    result.save(closed := tmp_path / "closed")
    calls = [
        (gpurecon.read_volume, closed / "a.tif"),
        (gpurecon.read_swc, closed / "a.swc"),
        (gpurecon.read_mesh, closed / "a.ply"),
        (gpurecon.load_network, closed / "a.pt"),
        (gpurecon.measure, closed),
        (result.save, closed / "out"),
    ]
    closed.chmod(0)
    try:
        for call, path in calls:
            with ordinary_user(), pytest.raises(gpurecon.InputError, match="permission denied"):
                call(path)
    finally:
        closed.chmod(0o700)


def test_other_refusals_are_one_line(tracing, tmp_path, refusal, monkeypatch):
    assert "name too long" in refusal("measure", tracing, "-o", tmp_path / ("a" * 300))
    assert "is a file" in refusal("measure", tracing, "-o", tracing / "out")

    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("pathlib.Path.write_text", full)
    assert "No space left" in refusal("measure", tracing, "-o", tmp_path / "out")


def test_a_batch_does_not_warn_of_our_files_beside_a_tracing(tracing, tmp_path, caplog):
    for name in ("a.png", "a.review.csv", "a.joins.csv", "a.trees.csv", "summary.csv", "b.png"):
        (tmp_path / name).touch()
    assert batch_files(tmp_path, (".swc",)) == [tracing]
    assert caplog.messages == [f"{tmp_path}: skipped, as of another kind: b.png"]
