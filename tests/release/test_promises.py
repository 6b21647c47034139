"""What was written against the release, or stored with it, keeps working."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from public_surface import command_surface, python_surface

import gpurecon
from gpurecon.tracing.blocks.grid import BlockJob

FILES = Path(__file__).with_name("files")
EXPECTED = json.loads((FILES / "expected.json").read_text())


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Works in a copy of the release's files."""
    monkeypatch.chdir(shutil.copytree(FILES, tmp_path / "files"))


def test_every_name_and_parameter_is_still_there():
    now = python_surface()
    for name, released in json.loads((FILES / "python.json").read_text()).items():
        assert name in now
        if released is None:
            continue
        assert {p[0] for p in released} <= {p[0] for p in now[name]}, name
        by_position = [p[0] for p in released if p[1]]
        assert [p[0] for p in now[name] if p[1]][: len(by_position)] == by_position, name
        assert {p[0] for p in now[name] if p[2]} <= {p[0] for p in released if p[2]}, name


def test_every_command_and_flag_is_still_there():
    now, released = command_surface(), json.loads((FILES / "commands.json").read_text())
    for flag, (values, choices, _) in released.items():
        assert now[flag][0] == values, flag
        assert set(choices) <= set(now[flag][1]) or not now[flag][1], flag
    commands = {flag.removesuffix(" -h") for flag in released if flag.endswith(" -h")}
    required = {
        flag for flag, kind in now.items() if kind[2] and flag.rpartition(" ")[0] in commands
    }
    assert required <= {flag for flag, kind in released.items() if kind[2]}


def test_a_checkpoint_gives_the_field_that_it_gave(stored):
    field = gpurecon.predict("blocks/a.tif", checkpoint="run/best.pt")
    np.testing.assert_allclose(field[::6, ::10, ::16], EXPECTED["field"], rtol=0.02)


def test_the_shipped_network_maps_an_image_to_one_field():
    assert gpurecon.load_network()(torch.zeros(2, 1, 16, 32, 16)).shape == (2, 1, 16, 32, 16)


def test_a_training_run_resumes(stored):
    before = torch.load("run/last.pt")
    assert gpurecon.train("blocks", "run", settings="config.toml", resume=True).steps == 4
    after = torch.load("run/last.pt")
    assert after["training"]["history"][0] == before["training"]["history"][0]
    moved = max((after["weights"][n] - w).abs().max() for n, w in before["weights"].items())
    assert 0 < moved < 1e-3  # two small steps on from there, and no new start


def test_a_half_finished_work_folder_resumes(stored, monkeypatch):
    traced, trace = [], BlockJob.trace
    monkeypatch.setattr(BlockJob, "trace", lambda *given: traced.append(given[2]) or trace(*given))
    forest = gpurecon.trace(gpurecon.read_volume("blocks/a.tif"), block_size=32, work_dir="work")
    assert [tile.core[2].start for tile in traced] == [32, 32]
    assert (
        gpurecon.compare(gpurecon.read_swc("traced.swc"), forest, tolerance=0.3)["cable_f1"] > 0.97
    )
    again = gpurecon.trace(gpurecon.read_volume("blocks/a.tif"), block_size=32, work_dir="work")
    np.testing.assert_array_equal(again.points, forest.points)


def test_both_classifiers_open(stored):
    assert (
        gpurecon.cultures.PixelClassifier.load("pixels.json").weights == EXPECTED["pixel_weights"]
    )
    classes = gpurecon.spines.classify_spines("features.csv", "classes.json")["class"]
    assert classes.tolist() == EXPECTED["classes"]


def test_configs_open(stored):
    settings = gpurecon.load_settings(gpurecon.TraceSettings, "config.toml")
    assert (settings.gap_vox, settings.merge_vox, settings.faint_share) == (9, (6, 10), 0.1)
    for kind in ("Trace", "Train", "Segment", "Nuclei"):
        kind = getattr(gpurecon, f"{kind}Settings")
        assert gpurecon.load_settings(kind, "paper.toml") != kind()


def test_a_mesh_and_an_swc_header_open(stored):
    mesh, forest = gpurecon.read_mesh("spine.ply"), gpurecon.read_swc("traced.swc")
    assert [mesh.volume, mesh.foot.sum()] == pytest.approx(EXPECTED["mesh"])
    assert (forest.units, forest.voxel_size) == ("um", (1, 0.5, 0.5))
    assert forest.provenance["input"] == "blocks/a.tif"
