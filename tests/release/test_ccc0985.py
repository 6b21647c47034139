"""The files that release ccc0985 stored open whole, and its unfinished work resumes."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import gpurecon

pytestmark = pytest.mark.usefixtures("stored")


@pytest.fixture
def release():
    return "ccc0985"


def test_a_checkpoint_gives_the_field_that_it_gave():
    expected = json.loads(Path("expected.json").read_text())
    field = gpurecon.predict("blocks/a.tif", checkpoint="run/best.pt")
    np.testing.assert_allclose(field[::6, ::10, ::16], expected["field"], rtol=0.02)


def test_a_training_run_resumes():
    before = torch.load("run/last.pt")
    assert gpurecon.train("blocks", "run", settings="config.toml", resume=True).steps == 4
    after = torch.load("run/last.pt")
    assert after["training"]["history"][0] == before["training"]["history"][0]
    moved = max((after["weights"][n] - w).abs().max() for n, w in before["weights"].items())
    assert 0 < moved < 1e-3  # two small steps on from there, and no new start


def assert_fine_tuning_went_on(before, steps):
    after = torch.load("fine_tuning/last.pt")
    assert after["training"]["step"] == steps
    assert after["training"]["history"][0] == before["training"]["history"][0]
    settings = after["provenance"]["settings"]
    assert settings.items() >= (before["provenance"]["settings"] | {"steps": steps}).items()
    assert (settings["generated_share"], settings["average_steps"]) == (0, 0)
    moved = max((after["weights"][n] - w).abs().max() for n, w in before["weights"].items())
    assert 0 < moved < 1e-3  # a few small steps on from there, and no new start


@pytest.mark.parametrize(
    ("flags", "steps"),
    [(["--steps", 102], 102), ([], 102), (["--steps", 104], 104)],
    ids=["the same command", "no steps", "more steps"],
)
def test_a_fine_tuning_run_resumes_on_the_command_line(command, flags, steps):
    before = torch.load("fine_tuning/last.pt")
    start = "train", "blocks", "-o", "fine_tuning", "--from", "run/best.pt"
    status, _, err = command(*start, *flags, "--resume")
    assert status == 0, err
    assert_fine_tuning_went_on(before, steps)


def test_a_fine_tuning_run_resumes_in_python():
    before = torch.load("fine_tuning/last.pt")
    gpurecon.train("blocks", "fine_tuning", start_from="run/best.pt", resume=True)
    assert_fine_tuning_went_on(before, 102)


def test_a_half_finished_work_folder_resumes(block_files):
    before = block_files("work")
    forest = gpurecon.trace(gpurecon.read_volume("blocks/a.tif"), block_size=32, work_dir="work")
    after = block_files("work")
    traced_now = sorted(path.name for path in after if after[path] != before.get(path))
    assert traced_now == ["0_1.npz", "1_1.npz"]
    assert before.keys() < after.keys()
    scores = gpurecon.compare(gpurecon.read_swc("traced.swc"), forest, tolerance=0.3)
    assert scores["cable_f1"] > 0.97
    again = gpurecon.trace(gpurecon.read_volume("blocks/a.tif"), block_size=32, work_dir="work")
    np.testing.assert_array_equal(again.points, forest.points)
    assert block_files("work") == after


def test_configs_open():
    settings = gpurecon.load_settings(gpurecon.TraceSettings, "config.toml")
    assert (settings.gap_vox, settings.merge_vox, settings.faint_share) == (9, (6, 10), 0.1)
    for kind in ("Trace", "Train", "Segment", "Nuclei"):
        kind = getattr(gpurecon, f"{kind}Settings")
        assert gpurecon.load_settings(kind, "paper.toml") != kind()


def test_an_swc_header_opens():
    forest = gpurecon.read_swc("traced.swc")
    assert (forest.units, forest.voxel_size) == ("um", (1, 0.5, 0.5))
    assert forest.provenance["input"] == "blocks/a.tif"
