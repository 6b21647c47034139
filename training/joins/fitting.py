"""Fitting the join model to recorded samples."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np
import torch
from torch.nn import functional

from gpurecon.assembly.model.join_model import JoinModel
from gpurecon.assembly.model.layers import DIRECT, INLETS, SAME, JoinLayers
from gpurecon.graphs.groups import rows_by_label
from gpurecon.graphs.traversal import component_labels

from .labels import INLET, UNKNOWN
from .recorder import JoinSamples, NodeSamples, Samples

# Takes inputs and each input's deviation, and returns the inputs with noise.
AddNoise = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]

_JOINS_A_STEP = 512
_NODES_A_STEP = 256
_PART_JOINS = 64  # so that a step sees many scenes
_INLET_WEIGHT = 0.3
_INPUT_NOISE = 0.35  # deviations; without it, the model learns its scenes by heart
_USUAL_CROWDING = 0.2  # joins for each recorded node


def fit_join_model(
    examples: Sequence[Samples],
    steps: int,
    *,
    start: JoinModel | None = None,
    rate: float = 3e-3,
    seed: int = 0,
) -> JoinModel:
    """Train a new model of one member, or train each member of ``start`` further, in place."""
    rng = np.random.default_rng(seed)
    parts, weights = _weighted_parts(examples)
    nodes = _all_nodes(examples)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        model = start or _untrained_model(nodes, parts)
        add_noise = _noise_source(rng)
        optimiser = torch.optim.AdamW(model.parameters(), rate, weight_decay=0.1, fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, steps, pct_start=0.1)
        for join_batch in islice(_batches(parts, weights, rng), steps):
            rows = rng.integers(len(nodes.inputs), size=_NODES_A_STEP)
            node_batch = NodeSamples(nodes.inputs[rows], nodes.labels[rows])
            losses = _losses(model, join_batch, node_batch, add_noise)
            optimiser.zero_grad()
            losses.sum().backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimiser.step()
            schedule.step()
    return model


@torch.no_grad()
def mean_losses(model: JoinModel, examples: Sequence[Samples]) -> list[float]:
    """Return the losses of direct, same, inlet, neurite, shared and root, without input noise."""
    joins = _concatenate([joins for example in examples for joins in example.joins])
    return _losses(model, joins, _all_nodes(examples), lambda inputs, _: inputs).tolist()


def _all_nodes(examples: Sequence[Samples]) -> NodeSamples:
    recorded = [nodes for example in examples for nodes in example.nodes]
    return NodeSamples(*map(np.concatenate, zip(*recorded, strict=True)))


def _weighted_parts(examples: Sequence[Samples]) -> tuple[list[JoinSamples], np.ndarray]:
    """Cut all joins into small parts, and return those with how often each is to be drawn.

    The densest scenes have the most joins, so their parts are drawn less often.
    """
    parts: list[JoinSamples] = []
    weights = []
    for example in filter(None, examples):
        its_parts = [part for joins in example.joins for part in _independent_parts(joins)]
        join_count = sum(len(part.inputs) for part in its_parts)
        crowding = join_count / sum(len(nodes.inputs) for nodes in example.nodes)
        parts += its_parts
        weights += [1 / (crowding + _USUAL_CROWDING)] * len(its_parts)
    return parts, np.array(weights)


def _independent_parts(joins: JoinSamples) -> Iterator[JoinSamples]:
    """Yield the joins in parts of about `_PART_JOINS` that share no site, and so no messages."""
    group = component_labels(joins.sites.max() + 1, joins.sites)[joins.sites[:, 0]]
    part_of_group = np.bincount(group).cumsum() // _PART_JOINS
    for rows in rows_by_label(part_of_group[group]):
        sites = np.unique(joins.sites[rows], return_inverse=True)[1].reshape(-1, 2)
        yield JoinSamples(joins.inputs[rows], sites, joins.labels[rows])


def _batches(
    parts: Sequence[JoinSamples], weights: np.ndarray, rng: np.random.Generator
) -> Iterator[JoinSamples]:
    """Yield batches without end. In each pass, a part's chance follows its weight."""
    batch: list[JoinSamples] = []
    while True:
        drawn = np.flatnonzero(rng.random(len(parts)) < weights / weights.max())
        for number in rng.permutation(drawn):
            batch.append(parts[number])
            if sum(len(part.inputs) for part in batch) >= _JOINS_A_STEP:
                yield _concatenate(batch)
                batch = []


def _concatenate(parts: Sequence[JoinSamples]) -> JoinSamples:
    """Put parts one after another, with their sites numbered apart."""
    inputs, sites, labels = zip(*parts, strict=True)
    first_sites = np.cumsum([0, *(its_sites.max() + 1 for its_sites in sites[:-1])])
    renumbered = [its_sites + first for its_sites, first in zip(sites, first_sites, strict=True)]
    return JoinSamples(np.concatenate(inputs), np.concatenate(renumbered), np.concatenate(labels))


def _noise_source(rng: np.random.Generator) -> AddNoise:
    """Return a function that adds noise cut from one long row, as drawing it afresh is slow."""
    pool = _INPUT_NOISE * torch.randn(1 << 24)

    def add_noise(inputs: torch.Tensor, deviation: torch.Tensor) -> torch.Tensor:
        start = rng.integers(len(pool) - inputs.numel())
        return inputs.addcmul_(pool[start : start + inputs.numel()].view_as(inputs), deviation)

    return add_noise


def _untrained_model(nodes: NodeSamples, parts: Sequence[JoinSamples]) -> JoinModel:
    """Return a model with random weights, which standardises its inputs as these samples need."""
    some_sides = np.concatenate([part.inputs[::8, 0] for part in parts])
    layers = JoinLayers(nodes.inputs.shape[1], some_sides.shape[1])
    for scale, sample in ((layers.node_scale, nodes.inputs), (layers.join_scale, some_sides)):
        values = torch.from_numpy(sample).float()
        scale.mean[:] = values.mean(0)
        scale.deviation[:] = values.std(0).clamp(min=0.1)  # a rare flag stays within bounds
    return JoinModel([layers])


def _losses(
    model: JoinModel, joins: JoinSamples, nodes: NodeSamples, add_noise: AddNoise
) -> torch.Tensor:
    """Return the six losses of `mean_losses`, averaged over the model's members."""
    losses = [_member_losses(member, joins, nodes, add_noise) for member in model.members]
    return torch.stack(losses).mean(0)


def _member_losses(
    member: JoinLayers, joins: JoinSamples, nodes: NodeSamples, add_noise: AddNoise
) -> torch.Tensor:
    join_inputs, sites, join_labels = map(torch.from_numpy, joins)
    node_inputs, node_labels = map(torch.from_numpy, nodes)
    states = member.embed(add_noise(join_inputs.float(), member.join_scale.deviation))
    join_logits = member.join_logits(states, sites)
    node_logits = member.node_logits(add_noise(node_inputs.float(), member.node_scale.deviation))

    yes_or_no = slice(DIRECT, SAME + 1)
    of_joins = _binary_losses(join_logits[:, yes_or_no], join_labels[:, yes_or_no])
    of_nodes = _binary_losses(node_logits, node_labels)
    of_inlets = functional.cross_entropy(
        join_logits[:, INLETS], join_labels[:, INLET], ignore_index=UNKNOWN, reduction="sum"
    )
    return torch.cat([of_joins, _INLET_WEIGHT * of_inlets[None] / len(join_labels), of_nodes])


def _binary_losses(logits: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
    """Return the mean cross-entropy of each column. An unknown label adds 0."""
    is_known = (labels != UNKNOWN).float()
    return functional.binary_cross_entropy_with_logits(
        logits, labels.clamp(min=0).float(), is_known, reduction="none"
    ).mean(0)
