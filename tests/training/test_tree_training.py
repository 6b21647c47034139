"""The tree model learns from generated examples, and overlays know which layer is which."""

import numpy as np
import pytest
from gpurecon.training.joins import overlays
from gpurecon.training.joins.examples import interwoven_example
from gpurecon.training.joins.tree_fitting import fit_tree_layers, record_rounds
from gpurecon.training.joins.variants import as_users_may_give_it

from gpurecon.assembly.flow import state_costs
from gpurecon.assembly.flow_graph import STATES
from gpurecon.assembly.model.tree_model import TreeModel, shipped_tree_model
from gpurecon.assembly.scoring import score_centrelines
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.graphs.orientation import state_probabilities


def rounds_of(seed):
    example = as_users_may_give_it(interwoven_example(seed), np.random.default_rng(0))
    scored = score_centrelines(example.curves, example.frame, AssemblySettings())
    return record_rounds(scored, example.frame, example.truth, None)


def expected_penalty(model, one_round):
    """Return how far from the truth the model's solutions are, on average."""
    inputs = one_round.inputs._make(values.astype(np.float32) for values in one_round.inputs)
    costs = state_costs(one_round.graph, model.predict(inputs))
    return (state_probabilities(STATES, costs, one_round.graph.forest) * one_round.penalties).sum()


def test_the_tree_model_learns_what_holds_for_another_scene_and_is_saved(tmp_path):
    training, unseen = [rounds_of(0), rounds_of(1)], rounds_of(3)[0]
    untrained = TreeModel([fit_tree_layers(training, 40, rate=1e-9)])
    trained = TreeModel([fit_tree_layers(training, 40)])
    before, after = expected_penalty(untrained, unseen), expected_penalty(trained, unseen)
    assert after < 0.7 * before

    scenes = [unseen, *(rounds_of(seed)[0] for seed in (2, 4, 5, 6))]
    shipped_total, trained_total = (
        sum(expected_penalty(model, scene) for scene in scenes)
        for model in (shipped_tree_model(False), trained)
    )
    assert shipped_total < trained_total

    trained.save(tmp_path / "trees.pt")
    loaded = TreeModel.load(tmp_path / "trees.pt")
    assert expected_penalty(loaded, unseen) == pytest.approx(after, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_an_overlays_tracing_lies_on_its_neurites(seed):
    stacks = [overlays.generated_stack(number) for number in range(3)]
    image, truth, _ = overlays.overlay(stacks, [], np.random.default_rng(seed))
    voxels = truth.points.round().astype(int).clip(0, np.subtract(image.shape, 1))
    assert np.median(image[tuple(voxels.T)]) > np.quantile(image, 0.97)
