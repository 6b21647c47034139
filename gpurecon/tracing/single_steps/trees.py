"""Single steps that lead from centrelines to trees."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from gpurecon.assembly.costs.paper import paper_flow_costs
from gpurecon.assembly.costs.scores import node_probabilities
from gpurecon.assembly.editing.sections import as_centrelines
from gpurecon.assembly.features.cable import CableFeatures
from gpurecon.assembly.features.nodes import NodeFeatures
from gpurecon.assembly.flow import flow_costs, solve_flow
from gpurecon.assembly.flow_graph import FlowGraph
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.join_graph import TIP, JoinGraph
from gpurecon.assembly.prune import drop_short_parts
from gpurecon.assembly.scoring import score_branches, score_centrelines
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.solve import by_priority, first_choices, solve
from gpurecon.graphs.traversal import component_labels, orient, parent_edges
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE


@dataclass(frozen=True)
class Branches:
    """Joins of an end of a centreline to a node of another, with no loops.

    This is the public view of a few columns of the assembly's table of joins. For joins of your
    own, give only the first three.

    Attributes
    ----------
    tip, host : (m,)
        The rows of the end, and of the node that it joins.
    evidence : (m,)
        What undoing each join costs, as log-odds.
    flows : (m, 5)
        The cost of the root lying at higher or lower rows from the tip, the same from the host,
        and at the join itself. By default, the paper's.
    stems
        The ends that may hang from a soma, as `find_branches` scored them.
    is_link : (m,) bool
        Whether a join goes straight on, and is no fork. By default none does.
    """

    tip: np.ndarray
    host: np.ndarray
    evidence: np.ndarray
    flows: np.ndarray | None = field(default=None, repr=False)
    stems: JoinGraph | None = field(default=None, repr=False)
    is_link: np.ndarray | None = field(default=None, repr=False)

    def trees(self, curves: Curves) -> np.ndarray:
        """Label the tree of each centreline, if every join with evidence of 0 or more is made."""
        nodes = np.column_stack([self.tip, self.host])[self.evidence >= 0]
        return component_labels(len(curves), curves.curve[nodes])


def find_branches(
    curves: Curves, shape: Sequence[int] | Frame, settings: AssemblySettings | None = None
) -> Branches:
    """Join each end to a centreline that it touches, or points at within ``merge_vox``.

    The join model scores each candidate, and the likeliest go first. A join that would close a loop
    is left out.

    Parameters
    ----------
    curves
        Centrelines, in voxels.
    shape
        The volume's (z, y, x) shape, or a `Frame`.
    settings
        A `gpurecon.TraceSettings`.

    Returns
    -------
    `Branches`.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    if not len(curves):
        return Branches(curves.curve, curves.curve, np.zeros(0))
    joins = score_branches(NodeFeatures(curves, Frame.of(shape)), settings or AssemblySettings())
    chosen = first_choices(_likely_branches_of_tips(joins), curves)
    tip, host = chosen.nodes.T
    flows = np.column_stack([chosen.flow_costs.reshape(-1, 4), chosen.hub_cost])
    return Branches(tip, host, chosen.score, flows, stems=joins[joins.is_stem])


def minimal_flow_forest(
    curves: Curves,
    branches: Branches,
    shape: Sequence[int] | Frame,
    settings: AssemblySettings | None = None,
) -> Forest:
    """Root and split the joined centrelines so that their flow, and the evidence undone, is least.

    The best root is a soma, or without one a place where many branches meet, and the next best an
    end that leaves the volume of ``shape``. The larger a tree, the less likely it is to start from
    nowhere. Each tree has one root, so two somas never share one. The somas of a `Frame` come
    last, after the nodes of ``curves``.

    Parameters
    ----------
    curves
        Centrelines, in voxels.
    branches
        From `find_branches`.
    shape
        The volume's (z, y, x) shape, or a `Frame`.
    settings
        A `gpurecon.TraceSettings`.

    Returns
    -------
    A `Forest` in voxels.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    settings, frame = settings or AssemblySettings(), Frame.of(shape)
    if not len(curves):  # which leaves only the somas
        return replace(
            solve(score_centrelines(curves, frame, settings), frame, settings), joins=None
        )
    features = NodeFeatures(curves, frame)
    stems = branches.stems
    if stems is None or branches.flows is None:
        scored = score_branches(features, settings)
        stems = scored[scored.is_stem]
    nodes = node_probabilities(features, settings)
    cable = CableFeatures.of(curves, features, nodes.root, nodes.neurite)
    no_others = JoinGraph.empty()
    graph = FlowGraph(curves, _as_join_graph(branches, features), stems, no_others, no_others)
    return solve_flow(graph, flow_costs(graph, cable, frame, settings), frame, settings).forest


def tidy_forest(
    forest: Forest, shape: Sequence[int] | Frame, settings: AssemblySettings | None = None
) -> Forest:
    """Join stray twigs to the trees that they branch from, then drop spurs and short trees.

    Parameters
    ----------
    forest
        A `Forest` in voxels.
    shape
        The volume's (z, y, x) shape, or a `Frame`.
    settings
        A `gpurecon.TraceSettings`.

    Returns
    -------
    A `Forest`.
    """
    settings, frame = settings or AssemblySettings(), Frame.of(shape)
    curves, forest_rows = as_centrelines(forest)
    if len(curves):
        joins = _likely_branches_of_tips(score_branches(NodeFeatures(curves, frame), settings))
        forest = _join_trees(forest, forest_rows[joins.nodes])
    return drop_short_parts(forest, frame, settings)


def _likely_branches_of_tips(joins: JoinGraph) -> JoinGraph:
    """Keep the joins of a tip to a centreline that are likelier than not, the best first."""
    return by_priority(joins[(joins.kinds[:, 0] == TIP) & ~joins.is_stem & (joins.score > 0)])


def _as_join_graph(branches: Branches, features: NodeFeatures) -> JoinGraph:
    """Fill the solver's columns from ``branches``."""
    nodes = np.column_stack([branches.tip, branches.host])
    joins = replace(JoinGraph.between(features.curves, nodes), score=branches.evidence)
    if branches.is_link is not None:
        joins = replace(joins, is_link=branches.is_link)
    if branches.flows is None:
        no_hub = np.full(len(nodes), np.inf)
        return replace(joins, flow_costs=paper_flow_costs(features, nodes), hub_cost=no_hub)
    flow_costs = branches.flows[:, :4].reshape(-1, 2, 2)
    return replace(joins, flow_costs=flow_costs, hub_cost=branches.flows[:, 4])


def _join_trees(forest: Forest, joins: np.ndarray) -> Forest:
    """Make those of the (m, 2) joins, in turn, that lead from a loose end into another tree.

    Of two trees, the one with a soma keeps its root, or else the longer. Two somas stay apart.
    """
    edges = parent_edges(forest.parent)
    degree = np.bincount(edges.ravel(), minlength=len(forest))
    tree, size = forest.tree_labels(), forest.tree_lengths()
    size[tree[forest.types == SOMA_TYPE]] = np.inf

    joined = DisjointSet(range(len(size)))
    main_tree = list(range(len(size)))  # of each joined set, by the set's representative
    made = []
    for join in joins[degree[joins[:, 0]] == 1]:
        main_trees = (main_tree[joined[label]] for label in tree[join].tolist())
        smaller, larger = sorted(main_trees, key=size.__getitem__)
        if np.isfinite(size[smaller]) and joined.merge(smaller, larger):
            main_tree[joined[larger]] = larger
            made.append(join)
    keeps_root = np.array([main_tree[joined[label]] == label for label in range(len(size))])
    roots = forest.roots[keeps_root[tree[forest.roots]]]
    return replace(forest, parent=orient(len(forest), np.vstack([edges, *made]), roots)[0])
