"""The command that makes a shipped network runs without real data, as 249f7cd's did."""

import pytest
import torch
from gpurecon.training import recipe

import gpurecon


@pytest.mark.parametrize("task", ["neurites", "planes", "nuclei", "spines"])
def test_each_task_trains_and_exports_without_data(task, tmp_path, monkeypatch):
    for module in (recipe.neurites, recipe.planes):
        monkeypatch.setattr(module, "_VALIDATION_SEEDS", range(2))
    for module in (recipe.nuclei, recipe.spines):
        monkeypatch.setattr(module, "_VALIDATION_PATCHES", 2)
    monkeypatch.setattr(torch, "set_flush_denormal", lambda _: True)  # it would outlast the test
    monkeypatch.setattr(recipe.logging, "basicConfig", lambda **_: None)  # and so would this
    monkeypatch.setattr("sys.argv", ["recipe", str(tmp_path), "--task", task, "--steps", "1"])
    recipe.main()
    network = gpurecon.load_network(tmp_path / f"{task}.pt")
    assert network.outputs == recipe.RECIPES[task][0].outputs
