"""Fitting the join model to noted questions."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch.nn import functional

from gpurecon.assembly.layers import JoinLayers
from gpurecon.assembly.model import JoinModel
from gpurecon.graphs.traversal import component_labels, rows_by_label

from .labels import UNKNOWN
from .questions import Questions

logger = logging.getLogger(__name__)

Part = tuple[np.ndarray, ...]
Noise = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]
_JOINS_A_STEP, _NODES_A_STEP = 512, 256
_PART_JOINS = 64  # so that a step sees many scenes
_INLET_WEIGHT = 0.3
_INPUT_NOISE = 0.35  # deviations; without it, the model learns its scenes by heart
# Candidates for each noted node. The densest scenes have most candidates, and are drawn less often.
_USUAL_CROWDING = 0.2


def fit_join_model(
    asked: Sequence[Questions],
    steps: int,
    *,
    start: JoinModel | None = None,
    rate: float = 3e-3,
    seed: int = 0,
) -> JoinModel:
    """A new model of one member, or ``start`` with each member trained on."""
    rng = np.random.default_rng(seed)
    parts, weights = [], []
    for each in (each for each in asked if each.joins and each.nodes):
        own = [part for joins in each.joins for part in _independent(*joins)]
        crowding = sum(len(part[0]) for part in own) / sum(len(part[0]) for part in each.nodes)
        parts += own
        weights += [1 / (crowding + _USUAL_CROWDING)] * len(own)
    nodes = [
        np.concatenate(a) for a in zip(*(n for each in asked for n in each.nodes), strict=True)
    ]
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        model = start or _untrained(nodes[0], np.concatenate([part[0][::8, 0] for part in parts]))
        noise = _input_noise(rng)
        optimiser = torch.optim.AdamW(model.parameters(), rate, weight_decay=0.1, fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, steps, pct_start=0.1)
        for _, batch in zip(range(steps), _batches(parts, np.array(weights), rng), strict=False):
            rows = rng.integers(len(nodes[0]), size=_NODES_A_STEP)
            losses = _losses(model, batch, (nodes[0][rows], nodes[1][rows]), noise)
            optimiser.zero_grad()
            losses.sum().backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimiser.step()
            schedule.step()
    return model


@torch.no_grad()
def mean_losses(model: JoinModel, asked: Sequence[Questions]) -> list[float]:
    """Of direct, same, inlet, neurite, shared and root."""
    joins = _merged([joins for each in asked for joins in each.joins])
    nodes = [
        np.concatenate(a) for a in zip(*(n for each in asked for n in each.nodes), strict=True)
    ]
    return _losses(model, joins, tuple(nodes), lambda values, _: values).tolist()


def _input_noise(rng: np.random.Generator) -> Noise:
    """Cut from one long row of random numbers, as drawing them afresh is slow."""
    pool = _INPUT_NOISE * torch.randn(1 << 24)

    def add(values: torch.Tensor, deviation: torch.Tensor) -> torch.Tensor:
        start = rng.integers(len(pool) - values.numel())
        return values.addcmul_(pool[start : start + values.numel()].view_as(values), deviation)

    return add


def _untrained(nodes: np.ndarray, joins: np.ndarray) -> JoinModel:
    layers = JoinLayers(nodes.shape[1], joins.shape[1])
    for scale, sample in ((layers.node_scale, nodes), (layers.join_scale, joins)):
        values = torch.from_numpy(sample).float()
        scale.mean[:] = values.mean(0)
        scale.deviation[:] = values.std(0).clamp(min=0.1)  # a rare flag stays within bounds
    return JoinModel([layers])


def _losses(model: JoinModel, joins: Part, nodes: Part, noise: Noise) -> torch.Tensor:
    return torch.stack([_own_losses(m, joins, nodes, noise) for m in model.members]).mean(0)


def _own_losses(model: JoinLayers, joins: Part, nodes: Part, noise: Noise) -> torch.Tensor:
    features, sites, labels = map(torch.from_numpy, joins)
    node_features, node_labels = map(torch.from_numpy, nodes)
    logits = model.join_logits(
        model.embed(noise(features.float(), model.join_scale.deviation)), sites
    )
    of_nodes = model.node_logits(noise(node_features.float(), model.node_scale.deviation))
    of_joins, of_nodes = (
        functional.binary_cross_entropy_with_logits(
            found, true.clamp(min=0).float(), (true != UNKNOWN).float(), reduction="none"
        ).mean(0)
        for found, true in ((logits[:, :2], labels[:, :2]), (of_nodes, node_labels))
    )
    inlet = functional.cross_entropy(
        logits[:, 2:], labels[:, 2], ignore_index=UNKNOWN, reduction="sum"
    )
    return torch.cat([of_joins, _INLET_WEIGHT * inlet[None] / len(labels), of_nodes])


def _independent(features: np.ndarray, sites: np.ndarray, labels: np.ndarray) -> Iterator[Part]:
    """The candidates in small parts that share no site."""
    group = component_labels(sites.max() + 1, sites)[sites[:, 0]]
    for rows in rows_by_label((np.bincount(group).cumsum() // _PART_JOINS)[group]):
        own_sites = np.unique(sites[rows], return_inverse=True)[1].reshape(-1, 2)
        yield features[rows], own_sites, labels[rows]


def _batches(
    parts: Sequence[Part], weights: np.ndarray, rng: np.random.Generator
) -> Iterator[Part]:
    batch: list[Part] = []
    while True:
        for index in rng.permutation(
            np.flatnonzero(rng.random(len(parts)) < weights / weights.max())
        ):
            batch.append(parts[index])
            if sum(len(part[0]) for part in batch) >= _JOINS_A_STEP:
                yield _merged(batch)
                batch = []


def _merged(parts: Sequence[Part]) -> Part:
    features, sites, labels = zip(*parts, strict=True)
    offsets = np.cumsum([0, *(each.max() + 1 for each in sites)])
    shifted = [each + offset for each, offset in zip(sites, offsets, strict=False)]
    return np.concatenate(features), np.concatenate(shifted), np.concatenate(labels)
