"""Fitting the tree model, so that MIFT's costs make the true roots and splits likely.

The costs define a probability for each way to root and split a graph: a conditional random field.
The loss is the negative logarithm of the probability of the ways that agree with the truth. Its
gradient for a cost is the probability of that state among those ways, less that among all ways.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from gpurecon.assembly.features.nodes import NodeFeatures
from gpurecon.assembly.features.subtrees import LOG_LENGTH
from gpurecon.assembly.features.tree_inputs import TreeInputs, tree_inputs
from gpurecon.assembly.flow import state_costs
from gpurecon.assembly.flow_graph import (
    ACROSS,
    CUT_STATES,
    FROM_HIGHER,
    FROM_LOWER,
    FROM_SOMA,
    INSIDE,
    ROOT,
    STATES,
    FlowGraph,
)
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.join_graph import JoinGraph
from gpurecon.assembly.model.tree_model import TreeCosts, TreeLayers, TreeModel
from gpurecon.assembly.scoring import ScoredGraph
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.solve import solve
from gpurecon.graphs.orientation import state_probabilities
from gpurecon.graphs.unrooted import HungForest
from gpurecon.structures.forest import Forest

from .flow_labels import state_penalties
from .labels import Labeller

logger = logging.getLogger(__name__)

# These were chosen by hand.
_VERTICES_A_STEP = 6000
_INPUT_NOISE = 0.12  # deviations
_USUAL_VERTICES = 600  # a larger graph is drawn less often, so that it does not outweigh the others
_USUAL_STAKE_VOX = 150.0
_STAKE_RANGE = (0.4, 2.5)
_UNTRAINED_ROOT_COST = 3.0


@dataclass(frozen=True)
class Round:
    """One round of MIFT on one example: its graph, the model's inputs, and `state_penalties`."""

    graph: FlowGraph
    inputs: TreeInputs
    penalties: np.ndarray


def record_rounds(
    scored: ScoredGraph, frame: Frame, truth: Forest, model: TreeModel | None
) -> list[Round]:
    """Solve an example, and return its rounds.

    The solver follows ``model``'s own costs, without the corrections of `tree_costs`, so that later
    rounds meet its mistakes. Without a model it follows the truth.
    """
    rounds: list[Round] = []
    if not len(scored.curves) or not len(truth):
        return rounds
    labeller = Labeller(truth, NodeFeatures(scored.curves, frame))

    def costs_of(graph: FlowGraph) -> np.ndarray:
        inputs, penalties = (
            tree_inputs(graph, scored.cable, frame),
            state_penalties(graph, labeller),
        )
        lean_graph = replace(graph, waiting=JoinGraph.empty(), rejected=JoinGraph.empty())
        halved = TreeInputs(*(values.astype(np.float16) for values in inputs))
        rounds.append(Round(lean_graph, halved, penalties.astype(np.float16)))
        if model:
            return state_costs(graph, model.predict(inputs))
        root = np.full(graph.end_count, _UNTRAINED_ROOT_COST)
        plain = TreeCosts(root, 0 * root, inputs.inlets / 4, 0, 2 * _UNTRAINED_ROOT_COST)
        return state_costs(graph, plain) + penalties

    solve(scored, frame, AssemblySettings(), costs_of)
    return rounds


def fit_tree_layers(
    examples: Sequence[Sequence[Round]],
    steps: int,
    *,
    start: TreeLayers | None = None,
    rate: float = 4e-3,
    seed: int = 0,
) -> TreeLayers:
    """Train new layers on the rounds of some examples, or train ``start`` further, in place."""
    rng = np.random.default_rng(seed)
    rounds = [one for example in examples for one in example]
    sizes = np.array([len(one.penalties) for one in rounds])
    shares = np.concatenate([np.full(len(own), 1 / len(own)) for own in examples if own])
    shares /= np.maximum(sizes / _USUAL_VERTICES, 1) ** 0.7
    shares /= shares.sum()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        layers = start or _untrained_layers(rounds)
        optimiser = torch.optim.AdamW(layers.parameters(), rate, weight_decay=0.05, fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, steps, pct_start=0.08)
        noise = _INPUT_NOISE * torch.randn(1 << 24)
        for _ in range(steps):
            drawn = rng.choice(len(rounds), 64, p=shares)
            count = 1 + np.searchsorted(sizes[drawn].cumsum(), _VERTICES_A_STEP)
            batch = [rounds[number] for number in drawn[:count]]
            inputs = _batch_inputs(batch)
            stakes = _stakes(inputs)
            costs = layers(_with_noise(inputs, layers, noise, rng))
            plain_costs = TreeCosts(*(own.detach().numpy() for own in costs))
            gradients = _cost_gradients(batch, plain_costs)
            optimiser.zero_grad()
            torch.autograd.backward(
                list(costs),
                [
                    stake * torch.from_numpy(own).float()
                    for stake, own in zip(stakes, gradients, strict=True)
                ],
            )
            torch.nn.utils.clip_grad_norm_(layers.parameters(), 1.0)
            optimiser.step()
            schedule.step()
    return layers


def _batch_inputs(batch: Sequence[Round]) -> list[torch.Tensor]:
    """Put the graphs' inputs together as those of one graph: all ends first, and then all sides."""
    subtrees, contacts, *others = zip(*(one.inputs for one in batch), strict=True)

    def ends_first(of_vertices: Sequence[np.ndarray]) -> list[np.ndarray]:
        halves = [
            np.split(own, [one.graph.end_count])
            for own, one in zip(of_vertices, batch, strict=True)
        ]
        return [ends for ends, _ in halves] + [sides for _, sides in halves]

    parts = [ends_first(subtrees), ends_first(contacts), *others]
    return [torch.from_numpy(np.concatenate(own)).float() for own in parts]


def _stakes(inputs: Sequence[torch.Tensor]) -> TreeCosts:
    """Weigh each cost's gradient by the cable that it decides on, as twigs would drown the rest.

    The weights depend only on the inputs, so the probabilities stay calibrated.
    """
    subtrees, _, ends, _, _ = inputs
    cable = subtrees[:, :, -1, LOG_LENGTH].expm1()  # (vertices, slot)
    weights = (cable / _USUAL_STAKE_VOX).sqrt().clamp(*_STAKE_RANGE)
    of_ends = weights[: len(ends), INSIDE]
    of_joins = weights[len(ends) :, ACROSS].view(-1, 2)
    smaller_part, larger_part = of_joins.amin(1), of_joins.amax(1)
    return TreeCosts(
        of_ends, of_ends, smaller_part.repeat_interleave(2)[:, None], smaller_part, larger_part
    )


def _with_noise(
    inputs: list[torch.Tensor], layers: TreeLayers, noise: torch.Tensor, rng: np.random.Generator
) -> list[torch.Tensor]:
    """Add a random stretch of ``noise`` to the inputs, in units of their deviations."""
    subtrees, contacts, ends, sides, _ = inputs
    of_subtrees, of_contacts = layers.subtree_scale.deviation.tensor_split([-contacts.shape[-1]])
    of_subtrees = of_subtrees.view(subtrees.shape[2:]).clone()
    of_subtrees[:, :2] /= 4  # brightness is compared finely
    deviations = (of_subtrees, of_contacts, layers.end_scale.deviation, layers.side_scale.deviation)
    for values, deviation in zip((subtrees, contacts, ends, sides), deviations, strict=True):
        first = rng.integers(len(noise) - values.numel())
        values.addcmul_(noise[first : first + values.numel()].view_as(values), deviation)
    return inputs


def _cost_gradients(batch: Sequence[Round], costs: TreeCosts) -> TreeCosts:
    """Return the gradient of the batch's loss for each of its costs."""
    end_starts = np.cumsum([0, *(one.graph.end_count for one in batch)])
    join_starts = np.cumsum([0, *(len(one.graph.joins) for one in batch)])
    tables = []
    for number, one in enumerate(batch):
        ends, joins = (
            slice(*end_starts[number : number + 2]),
            slice(*join_starts[number : number + 2]),
        )
        inlet = costs.inlet.reshape(-1, 2, 2)[joins]
        own = TreeCosts(
            costs.root[ends], costs.stem[ends], inlet, costs.cut[joins], costs.hub[joins]
        )
        tables.append(state_costs(one.graph, own))

    # Each graph is solved twice, with the penalties and without, and all as one forest.
    penalised = [table + one.penalties for table, one in zip(tables, batch, strict=True)]
    forest = HungForest.concatenate([one.graph.forest for one in batch] * 2)
    probabilities = state_probabilities(STATES, np.vstack(penalised + tables), forest)
    given_truth, given_nothing = np.split(probabilities, 2)
    by_state = given_truth - given_nothing

    is_end = np.concatenate([np.arange(len(one.penalties)) < one.graph.end_count for one in batch])
    at_ends, at_sides = by_state[is_end], by_state[~is_end]
    return TreeCosts(
        root=at_ends[:, ROOT],
        stem=at_ends[:, FROM_SOMA],
        inlet=at_sides[:, [FROM_LOWER, FROM_HIGHER]],
        cut=at_sides[1::2, CUT_STATES].sum(1),
        hub=at_sides[1::2, ROOT],
    )


def _untrained_layers(rounds: Sequence[Round]) -> TreeLayers:
    """Return layers with random weights, which standardise their inputs as these rounds need."""
    subtrees, contacts, ends, sides, _ = _batch_inputs(rounds[:: 1 + len(rounds) // 200])
    layers = TreeLayers(
        subtrees.shape[2], subtrees.shape[3], contacts.shape[2], ends.shape[1], sides.shape[1]
    )
    described = torch.cat([subtrees.flatten(2), contacts], -1).flatten(0, 1)
    for scale, values in (
        (layers.subtree_scale, described),
        (layers.end_scale, ends),
        (layers.side_scale, sides),
    ):
        scale.mean[:] = values.mean(0)
        scale.deviation[:] = values.std(0).clamp(min=0.2)  # a rare flag stays within bounds
    return layers
