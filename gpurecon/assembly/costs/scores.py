"""Scoring nodes and joins, in the way that the setting ``costs`` asks for."""

from __future__ import annotations

import numpy as np

from gpurecon.assembly.costs.learned import learned_scores
from gpurecon.assembly.costs.paper import paper_scores
from gpurecon.assembly.features.nodes import NodeFeatures
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.join_graph import JoinGraph
from gpurecon.assembly.model.join_model import JoinModel, NodeProbabilities, shipped_join_model
from gpurecon.assembly.settings import AssemblySettings


def with_scores(joins: JoinGraph, features: NodeFeatures, settings: AssemblySettings) -> JoinGraph:
    """Return proposed joins with the solver's columns and ``same_log_odds`` filled."""
    if settings.costs == "paper":
        return paper_scores(joins, features, settings)
    return learned_scores(_model_of(features.frame).predict_joins(features, joins))


def node_probabilities(features: NodeFeatures, settings: AssemblySettings) -> NodeProbabilities:
    """Return for each node how likely it is a neurite, shared by two neurites, and a root."""
    if settings.costs == "paper":  # which keeps every centreline, and prefers no root
        count = len(features.positions)
        return NodeProbabilities(np.ones(count), np.zeros(count), np.full(count, 0.5))
    return _model_of(features.frame).predict_nodes(features)


def _model_of(frame: Frame) -> JoinModel:
    return frame.model or shipped_join_model("cpu", frame.is_plane)
