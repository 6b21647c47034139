"""The minimal information flow tree, MIFT (PointTree, eq. 52–53).

A signal that spreads from a neuron's root passes each fork without turning back. In the paper the
flow of a fork is the negative cosine of its turns; by default it is how unlikely the join model
finds that inlet. Where no root gives a tree a low flow, it holds more than one neuron. The paper
searches by re-rooting and splitting in turn; here one pass of dynamic programming finds the roots
and splits with the least total exactly.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpurecon.assembly.branches import Branches, find_branches
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.priors import Priors, Roots
from gpurecon.assembly.scoring import model_of, paper_flows
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.stems import hung_from_somas
from gpurecon.assembly.survey import Survey
from gpurecon.graphs.orientation import CUT, IN, OUT, cheapest_ways
from gpurecon.graphs.traversal import orient
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest

# The edges are those down the rows, up the rows, and across the join. An end has only the first.
_WAYS = np.array(
    [(IN, OUT, OUT), (OUT, IN, OUT), (OUT, OUT, IN), (IN, OUT, CUT), (OUT, IN, CUT), (OUT,) * 3]
)
_FROM_BELOW, _FROM_ABOVE, _FROM_ACROSS, _CUT_BELOW, _CUT_ABOVE, _ROOT = range(len(_WAYS))


def minimal_flow_forest(
    curves: Curves,
    branches: Branches,
    shape: Sequence[int] | Frame,
    settings: AssemblySettings | None = None,
) -> Forest:
    """Trees in voxels, rooted and split so that their flow, and the evidence undone, is least.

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
    A `Forest`.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    settings, frame = settings or AssemblySettings(), Frame.of(shape)
    if not len(curves):
        return _only_somas(frame)
    if branches.flows is None:  # the caller's own joins
        flows = paper_flows(Survey(curves, frame), np.column_stack([branches.tip, branches.host]))
        branches = replace(
            branches, flows=flows, stems=find_branches(curves, frame, settings).stems
        )
    is_root = model_of(frame).judge_nodes(Survey(curves, frame))[:, 2]
    return solve_flow(curves, branches, Roots.of(curves, is_root, frame), frame, settings)


def solve_flow(
    curves: Curves,
    branches: Branches,
    roots: Roots,
    frame: Frame,
    settings: AssemblySettings,
) -> Forest:
    """`minimal_flow_forest`, given the model's answers."""
    if not len(curves):
        return _only_somas(frame)
    assert branches.flows is not None
    assert branches.stems is not None
    tips, stems = curves.ends.ravel(), branches.stems.pooled()
    joins = np.column_stack([branches.tip, branches.host])
    rows = np.concatenate([tips, joins.ravel()])  # the vertices: the ends, then each join's sides
    flows, weight = branches.flows.copy(), settings.flow_weight
    is_link = np.zeros(len(joins), bool) if branches.is_link is None else branches.is_link
    neighbours = _neighbours(curves, rows, is_link)
    if settings.costs == "paper":  # which prefers no root
        costs, feeding, detours = np.zeros(len(tips)), np.zeros(joins.shape), np.zeros(3)
        hubs = np.zeros(len(joins))
    else:
        priors = Priors(curves, branches, stems, roots)
        costs, feeding = priors.root_costs(frame), priors.feeding_costs()
        detours, hubs = priors.detour_costs(rows, neighbours), priors.hub_costs()
        flows[:, :4] *= priors.say_of_forks(is_link)[:, None]
    flows = np.where(np.isfinite(flows), weight * flows.clip(max=1e6), np.inf)
    flows[:, :4] += feeding.repeat(2, 1)
    ends = np.searchsorted(tips, stems.rows)
    is_stem = -stems.evidence < costs[ends]
    costs[ends[is_stem]] = -stems.evidence[is_stem]

    ways = np.full((len(rows), len(_WAYS)), np.inf)
    at_ends, at_sides = ways[: len(tips)], ways[len(tips) :].reshape(-1, 2, len(_WAYS))
    at_ends[:, _FROM_BELOW], at_ends[:, _ROOT] = 0, costs
    at_sides[..., [_FROM_ABOVE, _FROM_BELOW]] = flows[:, :4].reshape(-1, 2, 2)
    at_sides[..., _FROM_ACROSS] = at_sides[:, 0, [_CUT_BELOW, _CUT_ABOVE]] = 0
    at_sides[:, 1, [_CUT_BELOW, _CUT_ABOVE]] = branches.evidence[:, None]
    at_sides[:, 1, _ROOT] = flows[:, 4] + hubs if weight else np.inf
    chosen = cheapest_ways(_WAYS, ways + weight * detours @ (_WAYS == IN).T, neighbours)

    is_root, stands = chosen == _ROOT, _WAYS[chosen[len(tips) :: 2], 2] != CUT
    edges = np.concatenate([curves.edges, joins[stands]])
    parent = orient(len(curves.curve), edges, rows[is_root])[0]
    forest, is_stem = (
        Forest(curves.points, parent, curves.radius, units="voxel"),
        is_stem & is_root[ends],
    )
    return hung_from_somas(forest, stems.rows[is_stem], stems.soma[is_stem], frame)


def _only_somas(frame: Frame) -> Forest:
    none = np.zeros(0, np.int64)
    return hung_from_somas(replace(Forest.empty(), units="voxel"), none, none, frame)


def _neighbours(curves: Curves, rows: np.ndarray, is_link: np.ndarray) -> np.ndarray:
    """For each vertex, the one before it and the one after it on its curve, and then any aside.

    A link lies beyond the forks at its node, or they would see its signal come from the wrong side.
    """
    tips = 2 * len(curves)
    outward = (curves.ends[curves.curve[rows[tips:]]] == rows[tips:, None]) @ (-1, 1)
    place = np.r_[np.tile([-2, 2], len(curves)), outward * is_link.repeat(2)]
    order = np.lexsort((place, rows))
    along = np.column_stack([order[:-1], order[1:]])[np.diff(curves.curve[rows[order]]) == 0]
    neighbours = np.full((len(rows), 3), -1)
    before, after = along.T
    neighbours[after, 0], neighbours[before, np.where(before < tips, 0, 1)] = before, after
    neighbours[tips:, 2] = np.arange(tips, len(rows)) ^ 1
    return neighbours
