"""The preset `paper` is PointTree as published, with no learned model of joins or debris."""

import pandas as pd
import pytest

import gpurecon
from benchmarks.scorers import yardstick
from gpurecon import tracing
from gpurecon.assembly.model.join_model import JoinModel


@pytest.fixture
def no_join_model(monkeypatch):
    def refuse(*_):
        raise AssertionError("the join model was used")

    for name in ("load", "predict_nodes", "predict_joins"):
        monkeypatch.setattr(JoinModel, name, refuse)


@pytest.mark.parametrize("block_size", [None, 48])
def test_it_traces_and_lists_doubts_without_the_join_model(
    block, tmp_path, no_join_model, block_size
):
    field = gpurecon.render_field(block[1], block[0].shape)
    forest = gpurecon.trace_field(field, settings="paper", block_size=block_size)
    assert gpurecon.compare(block[1], forest)["cable_f1"] > 0.9
    forest.save(tmp_path / "a.swc")
    doubts = pd.read_csv(tmp_path / "a.review.csv")["doubt"]
    assert len(doubts) and doubts.between(0, 1).all()
    with pytest.raises(AssertionError, match="join model was used"):
        gpurecon.trace_field(field)


def test_the_single_steps_follow_it_too(block, no_join_model):
    settings = gpurecon.load_settings(gpurecon.TraceSettings, "paper")
    field = gpurecon.render_field(block[1], block[0].shape)
    found = tracing.find_centrelines(field, settings)
    curves = tracing.drop_debris(found, settings)
    assert len(curves.points) == len(found.points)
    curves = tracing.bridge_gaps(curves, field.shape, settings)
    branches = tracing.find_branches(curves, field.shape, settings)
    forest = tracing.minimal_flow_forest(curves, branches, field.shape, settings)
    forest = tracing.tidy_forest(forest, field.shape, settings)
    assert gpurecon.compare(block[1], forest)["cable_f1"] > 0.9


def test_it_keeps_most_of_a_crowd_apart(data):
    gold = yardstick.read_swc(data / "dense-axons" / "crowd_8000_1.swc")
    forest = gpurecon.trace_field(yardstick.render_field(gold, (192,) * 3), settings="paper")
    assert yardstick.score(gold, forest)["neuron_f1"] > 0.7
