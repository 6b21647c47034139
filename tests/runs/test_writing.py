"""Results are replaced as a whole, whatever stops the writing."""

import errno
import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gpurecon
from gpurecon.io import atomic, locks
from gpurecon.io.atomic import whole_file, whole_set, write_text
from gpurecon.io.output_folder import OutputFolder


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


def save(folder, run, names):
    files = dict.fromkeys(names, lambda path: write_text(path, run))
    OutputFolder(folder, "test").save(files, run, {}, {"gpurecon": "1", "run": run})


def runs_in(folder):
    """Return the runs whose files can be seen in a folder."""
    visible = [text for name, text in contents(folder).items() if not name.startswith(".")]
    return {run for run in ("earlier", "later") if any(run in text for text in visible)}


def test_a_full_disk_leaves_the_earlier_result_as_it_was(tmp_path, monkeypatch):
    save(tmp_path, "earlier", ["a.csv", "parts/b.csv"])
    before, write = contents(tmp_path), Path.write_text

    def without_room_for_reports(path, text, **options):
        if text.startswith("<!DOCTYPE"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(path, text, **options)

    monkeypatch.setattr(Path, "write_text", without_room_for_reports)
    with pytest.raises(gpurecon.InputError, match="free some space") as refusal:
        save(tmp_path, "later", ["a.csv", "c.csv"])
    assert str(refusal.value).startswith(f"{tmp_path / 'report.html'}: ")
    assert contents(tmp_path) == before


def test_no_moment_shows_two_results_and_an_interruption_restores_the_first(tmp_path, monkeypatch):
    save(tmp_path, "earlier", ["a.csv", "parts/b.csv"])
    before, rename = contents(tmp_path), Path.replace
    for stop_at in itertools.count():
        calls = itertools.count()

        def interrupted(source, target, calls=calls, stop_at=stop_at):
            assert len(runs_in(tmp_path)) <= 1  # this is what a kill would leave
            if next(calls) == stop_at:
                raise KeyboardInterrupt
            return rename(source, target)

        monkeypatch.setattr(Path, "replace", interrupted)
        try:
            save(tmp_path, "later", ["a.csv", "c.csv"])
            break
        except KeyboardInterrupt:
            assert contents(tmp_path) == before
    assert stop_at > 8  # four files went out, and four came in
    assert contents(tmp_path).keys() == {"a.csv", "c.csv", "report.html", "run.json"}
    assert runs_in(tmp_path) == {"later"}


def test_a_live_draft_is_respected_and_a_killed_runs_is_removed(tmp_path, monkeypatch):
    script = """
import sys
from gpurecon.io.atomic import whole_file
with whole_file(sys.argv[1]) as draft:
    draft.write_text("half")
    print(flush=True)
    sys.stdin.read()
"""
    monkeypatch.setattr(atomic, "_PATIENCE_SECONDS", 0)
    line, pipe = [sys.executable, "-c", script, tmp_path / "a"], subprocess.PIPE
    with subprocess.Popen(line, stdin=pipe, stdout=pipe) as writer:
        writer.stdout.readline()
        with pytest.raises(gpurecon.InputError, match="a: is in use by another run"):
            write_text(tmp_path / "a", "second")
        assert "half" in contents(tmp_path).values()
        writer.kill()
    write_text(tmp_path / "a", "third")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "third")]


def test_a_file_system_without_locks_still_takes_files_and_sets(tmp_path, monkeypatch):
    def unsupported(descriptor):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(locks, "_lock", unsupported)
    with whole_file(tmp_path / "a") as draft:
        draft.write_text("outer")
        with whole_set(tmp_path, "set") as files:
            write_text(files.draft("b"), "in a set")
        write_text(tmp_path / "a", "inner")
    assert contents(tmp_path) == {"a": "outer", "b": "in a set"}


def test_a_folder_of_the_users_is_not_replaced_by_a_store(tmp_path):
    write_text(tmp_path / "labels.zarr/notes.txt", "mine")
    with pytest.raises(gpurecon.InputError, match="other content"):
        save(tmp_path, "later", ["labels.zarr"])
    assert contents(tmp_path) == {"labels.zarr/notes.txt": "mine"}


@pytest.mark.parametrize("is_store", [False, True])
def test_the_next_run_puts_back_what_a_killed_one_moved_aside(tmp_path, monkeypatch, is_store):
    def write(folder, run, names):
        with whole_file(folder / "a.zarr") if is_store else whole_set(folder, "set") as drafts:
            for name in names:
                path = drafts / name if is_store else drafts.draft(name)
                path.parent.mkdir(exist_ok=True)
                path.write_text(run)
            if run == "failing":
                raise gpurecon.InputError(run)

    write(out := tmp_path / "out", "earlier", "ab")
    before, rename, killed = contents(out), Path.replace, []

    def copy_what_a_kill_would_leave(source, target):
        rename(source, target)
        killed.append(shutil.copytree(out, tmp_path / str(len(killed))))

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copy_what_a_kill_would_leave)
        write(out, "later", "abc")
    assert len(killed) == (2 if is_store else 5)
    for folder in killed:
        with pytest.raises(gpurecon.InputError, match="failing"):
            write(folder, "failing", "a")
        assert contents(folder) == before


def test_a_slice_of_an_input_folder_is_no_output_but_a_tracing_there_is(tmp_path):
    for name, text in {"z1.png": "slice", "a.swc": "", "a.png": "Matplotlib"}.items():
        write_text(tmp_path / name, text)
    atomic.check_outputs([tmp_path / name for name in ("a.swc", "a.png", "b.swc")], [tmp_path])
    with pytest.raises(gpurecon.InputError, match="in an input folder"):
        atomic.check_outputs([tmp_path / "z1.png"], [tmp_path])
