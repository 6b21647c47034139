"""The first stage: from centrelines to a graph in which every open decision has a score."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpurecon.assembly.costs.scores import node_probabilities, with_scores
from gpurecon.assembly.debris import passes_prefilter
from gpurecon.assembly.features.cable import CableFeatures
from gpurecon.assembly.features.nodes import NodeFeatures
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.join_graph import JoinGraph
from gpurecon.assembly.link import link_arms
from gpurecon.assembly.propose import propose_branches
from gpurecon.assembly.seeds import tie_points
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.somas import are_between_stems, outside_somas
from gpurecon.assembly.zones import find_zones
from gpurecon.structures.curves import Curves
from gpurecon.structures.joins import LEAST_PROBABILITY

# Log-odds. The solver may still need so unlikely a join, for a tree that has no other root.
LEAST_USABLE_SCORE = -4.0


@dataclass(frozen=True)
class ScoredGraph:
    """All that the solver needs. It holds no image, and the solver does not call the join model.

    Whatever depends on the nodes' values, such as radii, must be in the scores or in ``cable`` by
    now: a graph that is merged from regions has no values.

    Attributes
    ----------
    curves
        The centrelines, broken at every link so that the solver can still undo one.
    joins
        The links, branches and stems that the solver may make, or that a user may want to review.
    cable
        What the tree model needs to know of each node.
    neurite_probability : (n,)
        For each node, that it lies on a neurite and not on debris.
    """

    curves: Curves
    joins: JoinGraph
    cable: CableFeatures
    neurite_probability: np.ndarray


def score_centrelines(curves: Curves, frame: Frame, settings: AssemblySettings) -> ScoredGraph:
    """Clean the centrelines, link them through crossings and gaps, and score what may join them."""
    curves = outside_somas(curves, frame)
    curves, is_shared = prefilter(curves, frame, settings)

    links = JoinGraph.empty()
    if len(curves):
        features = NodeFeatures(curves, frame)
        in_zone = find_zones(features, is_shared)
        # What the zones cut out is kept as trails, as it shows where the field ran.
        frame = replace(frame, trails=Curves.join([frame.trails, curves.keep(in_zone)]))
        curves, links = link_arms(features, in_zone, settings.gap_vox, settings)
    if not len(curves):
        return ScoredGraph(curves, links, CableFeatures.empty(), np.zeros(0))

    # The linked centrelines are longer, so the model sees more of each neurite than before.
    features = NodeFeatures(curves, frame)
    joins = JoinGraph.concatenate([links, score_branches(features, settings)])
    joins = joins[~are_between_stems(joins, len(curves.curve))]
    nodes = node_probabilities(features, settings)

    made_links = links[np.isfinite(links.priority)]
    curves = curves.broken(after=made_links.nodes.min(1))
    curves, joins = tie_points(curves, joins, frame, settings.gap_vox)
    joins = joins[(joins.score > LEAST_USABLE_SCORE) | (joins.probability > LEAST_PROBABILITY)]
    cable = CableFeatures.of(curves, features, nodes.root, nodes.neurite)
    return ScoredGraph(curves, joins, cable, nodes.neurite)


def prefilter(
    curves: Curves, frame: Frame, settings: AssemblySettings
) -> tuple[Curves, np.ndarray]:
    """Drop the centrelines that are plainly debris.

    Returns the rest, and for each of their nodes whether two neurites probably run there as one.
    """
    if not len(curves):
        return curves, np.zeros(0, bool)
    nodes = node_probabilities(NodeFeatures(curves, frame), settings)
    is_kept = passes_prefilter(curves, nodes.neurite, settings)
    return curves.keep(is_kept), nodes.shared[is_kept] > 0.5


def score_branches(features: NodeFeatures, settings: AssemblySettings) -> JoinGraph:
    """Propose and score the branches and stems of some centrelines."""
    return with_scores(propose_branches(features, settings), features, settings)
