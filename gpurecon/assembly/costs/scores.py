"""Scoring nodes and joins, in the way that the setting ``costs`` asks for."""

from __future__ import annotations

from dataclasses import replace

from gpurecon.assembly.costs.learned import learned_scores
from gpurecon.assembly.costs.paper import paper_scores
from gpurecon.assembly.features.nodes import NodeFeatures
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.join_graph import JoinGraph
from gpurecon.assembly.model.join_model import JoinModel, NodeProbabilities, shipped_join_model
from gpurecon.assembly.settings import AssemblySettings


def with_scores(joins: JoinGraph, features: NodeFeatures, settings: AssemblySettings) -> JoinGraph:
    """Return proposed joins with all of their columns filled."""
    joins = _model_of(features.frame).predict_joins(features, joins)
    if settings.costs == "paper":
        return replace(paper_scores(joins, features, settings), same_log_odds=joins.same_log_odds)
    return learned_scores(joins, features)


def node_probabilities(features: NodeFeatures, settings: AssemblySettings) -> NodeProbabilities:
    """Return for each node how likely it is a neurite, shared by two neurites, and a root."""
    return _model_of(features.frame).predict_nodes(features)


def _model_of(frame: Frame) -> JoinModel:
    return frame.model or shipped_join_model("cpu", frame.is_plane)
