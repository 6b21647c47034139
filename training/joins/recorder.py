"""Recording what the assembly asks of the join model about an example, with the right answers."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gpurecon.assembly.features.join_inputs import join_inputs, site_labels
from gpurecon.assembly.features.node_inputs import node_inputs
from gpurecon.assembly.features.nodes import NodeFeatures
from gpurecon.assembly.join_graph import NO_INLET, TIP, JoinGraph, end_directions
from gpurecon.assembly.model.join_model import JoinModel, NodeProbabilities
from gpurecon.assembly.model.layers import DIRECT, ROOT, SAME
from gpurecon.assembly.pipeline import assemble_trees
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.structures.forest import Forest

from .examples import Example
from .labels import UNKNOWN, Labeller

_NODE_STEP = 8  # neighbouring nodes teach much the same
_SURE = 8.0  # the log-odds of a right answer


class NodeSamples(NamedTuple):
    """(n, inputs) ``inputs``, and (n, 3) ``labels`` in the order of `NodeProbabilities`."""

    inputs: np.ndarray
    labels: np.ndarray


class JoinSamples(NamedTuple):
    """(m, 2, inputs) ``inputs``, (m, 2) `site_labels`, and the (m, 3) `Labeller.join_labels`."""

    inputs: np.ndarray
    sites: np.ndarray
    labels: np.ndarray


@dataclass(frozen=True)
class Samples:
    """What one example teaches: one entry for each time that the model was called."""

    nodes: list[NodeSamples] = field(default_factory=list)
    joins: list[JoinSamples] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.nodes and self.joins)


def record_samples(example: Example, model: JoinModel | None, is_partial: bool = False) -> Samples:
    """Assemble an example's trees, and return the samples that this gives.

    The assembly follows ``model``, so that its later steps meet that model's mistakes. Without one
    it follows the truth. If the truth ``is_partial``, nodes that it lacks are labelled unknown, and
    so are joins between two such nodes. A join from its own cable to such a node is still labelled
    false.
    """
    recorder = _Recorder(example.truth, model, is_partial)
    if len(example.truth):
        assemble_trees(example.curves, replace(example.frame, model=recorder), AssemblySettings())
    return recorder.samples


class _Recorder:
    """Takes the place of the `JoinModel` in a frame, and has the same two methods."""

    def __init__(self, truth: Forest, model: JoinModel | None, is_partial: bool) -> None:
        self.truth = truth
        self.model = model
        self.is_partial = is_partial
        self.samples = Samples()
        self._labeller: Labeller | None = None  # of the centrelines that were asked about last
        self._joined_tips: np.ndarray | None = None  # theirs, once their joins were asked about

    def predict_nodes(self, features: NodeFeatures) -> NodeProbabilities:
        labeller, curves = self._labeller_for(features), features.curves
        labels = np.column_stack([labeller.node_labels(), np.full(len(curves.curve), UNKNOWN)])
        if self.is_partial:
            labels[labeller.match < 0] = UNKNOWN
        nodes = np.arange(len(labels) % _NODE_STEP, len(labels), _NODE_STEP)
        if self._joined_tips is not None:  # each of the other ends is a root or a true tip
            ends = curves.ends.ravel()
            labels[ends, ROOT] = labeller.root_labels(ends, end_directions(curves))
            labels[self._joined_tips, ROOT] = UNKNOWN
            nodes = np.union1d(nodes, np.flatnonzero(labels[:, ROOT] != UNKNOWN))
        if len(nodes):
            inputs = node_inputs(features, nodes).astype(np.float16)
            self.samples.nodes.append(NodeSamples(inputs, labels[nodes]))
        if self.model:
            return self.model.predict_nodes(features)
        return NodeProbabilities(*labels.clip(0).astype(np.float32).T)

    def predict_joins(self, features: NodeFeatures, joins: JoinGraph) -> JoinGraph:
        if not len(joins):
            return joins
        labeller = self._labeller_for(features)
        labels = labeller.join_labels(joins)
        if self.is_partial:
            labels[(labeller.match[joins.nodes] < 0).all(1)] = UNKNOWN
        true_joins = joins[labels[:, DIRECT] == 1]
        self._joined_tips = true_joins.nodes[true_joins.kinds == TIP]
        inputs = join_inputs(features, joins).astype(np.float16)
        self.samples.joins.append(JoinSamples(inputs, site_labels(joins), labels))
        if self.model:
            return self.model.predict_joins(features, joins)

        # Among right joins, the shorter is preferred. Any arm may be the inlet.
        log_odds = _SURE * (2 * labels[:, [DIRECT, SAME]] - 1) - joins.gaps[:, None] / 10
        inlet_logits = np.zeros_like(joins.inlet_logits)
        inlet_logits[:, NO_INLET] = -_SURE
        direct, same = log_odds.T
        return replace(joins, direct_log_odds=direct, same_log_odds=same, inlet_logits=inlet_logits)

    def _labeller_for(self, features: NodeFeatures) -> Labeller:
        if self._labeller is None or self._labeller.features is not features:
            self._labeller = Labeller(self.truth, features)
            self._joined_tips = None
        return self._labeller
