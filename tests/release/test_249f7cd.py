"""The files that release 249f7cd stored open whole, and its unfinished work resumes."""

import json
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial import KDTree

import gpurecon
from gpurecon.assembly.model.join_model import JoinModel

pytestmark = pytest.mark.usefixtures("stored")

EXPECTED = json.loads((Path(__file__).with_name("249f7cd") / "expected.json").read_text())
SETTINGS = {
    "trace": gpurecon.TraceSettings,
    "train": gpurecon.TrainSettings,
    "segment": gpurecon.SegmentSettings,
    "nuclei": gpurecon.NucleiSettings,
    "cultures": gpurecon.CultureSettings,
    "spines": gpurecon.spines.SpineSettings,
}


@pytest.fixture
def release():
    return "249f7cd"


def assert_only_the_missing_blocks_were_made(before, after):
    """The script that wrote the folders removed the second block along x from each row."""
    made = {path for path in after if after[path] != before.get(path)}
    assert made == {path.with_name(f"{path.stem.split('_')[0]}_1.npz") for path in before}
    assert before.keys() < after.keys()


@pytest.mark.parametrize("name", EXPECTED["tracings"])
def test_a_half_finished_tracing_resumes(name, block_files):
    work_dir, released = f"work/{name}", gpurecon.read_swc(f"traced/{name}.swc")
    before = block_files(work_dir)
    forest = gpurecon.trace(**EXPECTED["tracings"][name], work_dir=work_dir)
    assert_only_the_missing_blocks_were_made(before, block_files(work_dir))
    # The centrelines are the release's, and the joins between them are today's.
    distance, node = KDTree(released.points).query(forest.points)
    assert np.mean(distance < 1e-3) > 0.6
    assert gpurecon.compare(released, forest, tolerance=2)["cable_f1"] > 0.9
    assert np.median(forest.radii / released.radii[node]) == pytest.approx(1, rel=0.01)
    for column in ("points", "radii"):
        somas, released_somas = (getattr(f, column)[f.is_soma] for f in (forest, released))
        np.testing.assert_allclose(somas, released_somas, atol=0.3)


JOINED_OTHERWISE = pytest.mark.xfail(
    raises=AssertionError,
    reason="the tree model joins the ridge filter's centrelines otherwise than the release did",
)


@pytest.mark.parametrize("name", ["stack", "plane", pytest.param("ridge", marks=JOINED_OTHERWISE)])
def test_a_resumed_tracing_has_the_cable_of_the_release(name):
    released = gpurecon.read_swc(f"traced/{name}.swc")
    forest = gpurecon.trace(**EXPECTED["tracings"][name], work_dir=f"work/{name}")
    assert gpurecon.compare(released, forest, tolerance=0.3)["cable_f1"] > 0.97
    assert np.median(forest.radii) == pytest.approx(np.median(released.radii), rel=0.05)


def test_a_half_finished_count_of_nuclei_resumes(block_files):
    before = block_files("work/nuclei")
    roles = {"nuclear": 0, "neuronal": 1, "vessel": 2}
    table = gpurecon.count_nuclei(
        "nuclei.tif", **roles, block_size=48, work_dir="work/nuclei"
    ).table
    assert_only_the_missing_blocks_were_made(before, block_files("work/nuclei"))
    released = pd.read_csv("nuclei.csv")
    assert set(released) <= set(table)
    assert table["type"].tolist() == released["type"].tolist()
    np.testing.assert_allclose(table[["z", "y", "x"]], released[["z", "y", "x"]], atol=0.2)
    np.testing.assert_allclose(table["volume"], released["volume"], rtol=0.03)


def test_a_training_run_resumes_to_the_weights_that_the_release_reached():
    def weights(content):
        tensors = {"last": content["weights"], "mean": content["training"]["average"]}
        return {k: torch.cat([w.flatten() for w in v.values()]).numpy() for k, v in tensors.items()}

    before = torch.load("run/last.pt")
    assert gpurecon.train("blocks", "run", settings="config.toml", resume=True).steps == 8
    after = torch.load("run/last.pt")
    assert after["training"]["history"][0] == before["training"]["history"][0]
    for name, resumed in weights(after).items():
        finished = np.load(f"finished_{name}.npy")
        remaining = np.linalg.norm(finished - weights(before)[name])
        # Some processors train in half precision, so the steps are alike but not equal.
        assert np.linalg.norm(finished - resumed) < 0.3 * remaining


@pytest.mark.parametrize("task", EXPECTED["networks"])
def test_a_checkpoint_gives_every_output_that_it_gave(task):
    released = EXPECTED["networks"][task]
    image = torch.arange(np.prod(released["shape"])).sin().reshape(released["shape"])
    hints = {"hints": torch.ones(1, released["hints"])} if released["hints"] else {}
    outputs = gpurecon.load_network(f"networks/{task}.pt")(image, all_outputs=True, **hints)
    assert list(outputs) == list(released["outputs"])
    for name, maps in outputs.items():
        samples = maps.flatten()[:: maps.numel() // 7].tolist()
        assert samples == pytest.approx(released["outputs"][name], abs=1e-3)


def test_a_fine_tuned_checkpoint_gives_its_field_and_joins_as_it_was_taught():
    field = gpurecon.predict("stack.tif", checkpoint="taught.pt")
    np.testing.assert_allclose(field[::6, ::10, ::16], EXPECTED["field"], rtol=0.02, atol=1e-4)
    trees = len(gpurecon.trace("stack.tif", checkpoint="taught.pt").roots)
    taught, untaught = EXPECTED["trees"]["taught"], EXPECTED["trees"]["untaught"]
    assert abs(trees - taught) < abs(taught - untaught) / 3


def test_a_join_model_opens_with_all_its_weights():
    total = sum(w.double().abs().sum() for w in JoinModel.load("joins.pt").parameters())
    assert total.item() == pytest.approx(EXPECTED["join_weights"])


def test_a_batch_runs_again_in_its_folder(command):
    """A record holds for one version and one copy of the image, so the image is traced anew."""
    released, record = pd.read_csv("batch/summary.csv"), Path("batch/.finished/plane.json")
    released_record = json.loads(record.read_text())
    assert command("trace", "--each", "plane.tif", "-o", "batch")[0] == 0
    summary = pd.read_csv("batch/summary.csv")
    assert set(released) <= set(summary)
    assert summary["somas"].tolist() == released["somas"].tolist()
    assert summary["cable_length"][0] == pytest.approx(released["cable_length"][0], rel=0.1)
    new_record = json.loads(record.read_text())
    assert new_record["stamp"] != released_record["stamp"]
    assert set(released_record["files"]) <= set(new_record["files"])


def test_saving_over_a_result_folder_removes_what_no_longer_belongs():
    assert Path("saved/traced.review.csv").exists()
    replace(gpurecon.read_swc("saved/traced.swc"), joins=None).save("saved")
    assert not Path("saved/traced.review.csv").exists()


def test_an_swc_header_opens():
    forest = gpurecon.read_swc("saved/traced.swc")
    assert len(forest) == EXPECTED["plane"]["nodes"]
    assert forest.cable_length == pytest.approx(EXPECTED["plane"]["cable"], rel=1e-4)
    assert (forest.units, forest.voxel_size[1:]) == ("um", (0.5, 0.5))
    assert forest.provenance["input"] == "plane.tif"


def test_a_review_list_opens_and_its_columns_are_still_written():
    released = gpurecon.read_table("traced/stack.review.csv")
    assert len(released) == len(Path("traced/stack.review.csv").read_text().splitlines()) - 1 > 0
    gpurecon.trace("stack.tif").save("now.swc")
    assert set(released) <= set(gpurecon.read_table("now.review.csv"))


def test_every_setting_of_every_config_is_read():
    paths = sorted(Path("configs").glob("*.toml"))
    assert len(paths) == 7
    for path in paths:
        tables = tomllib.loads(path.read_text())
        for section in tables.keys() - {"format_version"}:
            settings = gpurecon.load_settings(SETTINGS[section], path).as_dict()
            assert {name: settings[name] for name in tables[section]} == tables[section], path
