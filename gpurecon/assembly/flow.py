"""The minimal information flow tree, MIFT (PointTree, eq. 52–53).

A signal that spreads from a neuron's root passes each fork without turning back. The flow of a
fork is the negative cosine of its turns. Where no root gives a tree a low flow, it holds more than
one neuron. The paper searches by re-rooting and splitting in turn; here one pass of dynamic
programming finds the roots and splits with the least total exactly.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.branches import Branches
from gpurecon.assembly.ends import Ends
from gpurecon.assembly.frame import Frame, stretched
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.stems import find_stems, hung_from_somas
from gpurecon.graphs.orientation import CUT, IN, OUT, Way, cheapest_ways
from gpurecon.graphs.traversal import best_rows, component_labels, orient
from gpurecon.structures.curves import Curves, dot, unit
from gpurecon.structures.forest import Forest

_ARM_NODES = 10
_HUB_VOX = 5.0
_HUB_FORKS = 4
_HUB_BONUS = 0.7  # for each fork from the fourth on
_HUB_EVIDENCE = 10.0
_BUSH_VOX = 30.0
_BUSH_FORKS = 3
_BUSH_EVIDENCE = 0.5
_INNER_ROOT_COST = 0.5
_SMALL_TREE_VOX = 2000.0
_LARGE_ROOT_COST = 3.0  # for each factor of e in cable
_STUB_ROOT_COST = 3.0
_STUB_NODES = 12

_PASSING = [Way(0, (IN, OUT)), Way(0, (OUT, IN))]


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
    tips, tree = curves.ends.ravel(), branches.trees(curves)
    rows = np.concatenate([tips, branches.host])  # the vertices: the curves' ends, then the forks
    side = np.searchsorted(tips, branches.tip)
    neighbours = _neighbours(curves, rows, side)
    runs = np.abs(rows[[others[0] for others in neighbours[: len(tips)]]] - tips)
    stems = find_stems(curves, frame, settings)
    costs = np.where(stems.evidence > 0, -stems.evidence, _root_costs(curves, tree, runs, frame))
    ways = [
        [Way(0, (IN,)), Way(cost, (OUT,))]
        if len(others) == 1
        else [*_PASSING, Way(0, (IN, CUT)), Way(cost, (OUT, CUT))]
        for cost, others in zip(costs.tolist(), neighbours, strict=False)
    ]
    ways += _fork_ways(curves, branches, side, settings.flow_weight, frame.depth)
    chosen = cheapest_ways(ways, neighbours)

    is_root = np.array([IN not in way.states for way in chosen])
    kept = np.array([CUT not in way.states for way in chosen[len(tips) :]], bool)
    edges = np.concatenate([curves.edges, np.column_stack([branches.tip, branches.host])[kept]])
    parent = orient(len(curves.curve), edges, rows[is_root])[0]
    forest = Forest(curves.points, parent, curves.radius, units="voxel")
    is_stem = is_root[: len(tips)] & (stems.evidence > 0)
    return hung_from_somas(forest, tips[is_stem], stems.soma[is_stem], frame)


def _neighbours(curves: Curves, rows: np.ndarray, side: np.ndarray) -> list[list[int]]:
    """For each vertex, the one before it and the one after it on its curve, and then any aside."""
    tips = 2 * len(curves)
    place = np.pad(np.tile([-1, 1], len(curves)), (0, len(rows) - tips))
    order = np.lexsort((place, rows))
    along = np.column_stack([order[:-1], order[1:]])[np.diff(curves.curve[rows[order]]) == 0]
    neighbours: list[list[int]] = [[] for _ in rows]
    for first, second in [*along.tolist(), *enumerate(side.tolist(), tips)]:
        neighbours[first].append(second)
        neighbours[second].append(first)
    return neighbours


def _root_costs(curves: Curves, tree: np.ndarray, runs: np.ndarray, frame: Frame) -> np.ndarray:
    """What it costs each end to be a root. ``runs`` counts its nodes to the next vertex."""
    cable = np.bincount(tree, curves.lengths)[tree].repeat(2)
    costs = _INNER_ROOT_COST + _LARGE_ROOT_COST * np.log(np.maximum(cable / _SMALL_TREE_VOX, 1))
    costs *= ~Ends.of(curves).leaving(frame.shape)
    # Two neurites that end side by side look like a fork on a very short stem.
    costs += _STUB_ROOT_COST * np.clip(1.5 - runs / _STUB_NODES, 0, 1)
    inward = curves.shifted(curves.ends, np.array([3, -3])).ravel()
    return costs - 0.05 * np.tanh(curves.radius[inward] / 4)  # neurites taper from the root


def _fork_ways(
    curves: Curves, branches: Branches, side: np.ndarray, weight: float, depth: float
) -> list[list[Way]]:
    sites = curves.points[branches.host]
    far = [curves.shifted(branches.host, step) for step in (-_ARM_NODES, _ARM_NODES)]
    far.append(curves.shifted(branches.tip, _ARM_NODES * (1 - 2 * (side % 2))))
    chords = curves.points[np.column_stack(far)] - sites[:, None]
    # The direction of a short arm is mostly noise, so it counts for less.
    sureness = np.minimum(dot(chords, chords) / (0.7 * _ARM_NODES) ** 2, 1)
    arms = unit(stretched(chords, depth)) * sureness[:, :, None]
    flows = dot(arms, arms.sum(1, keepdims=True) - arms)  # eq. 53, for each arm as the inlet
    crowd = KDTree(sites).query_ball_point(sites, _HUB_VOX, return_length=True)
    in_hub = crowd >= _HUB_FORKS
    flows = weight * (flows - flows.min(1, keepdims=True)) * ~in_hub[:, None]
    evidence = branches.evidence + _HUB_EVIDENCE * in_hub
    # In a bushy arbor, twigs point every way and a contact is nearly always a real fork.
    nearby = KDTree(sites).query_ball_point(sites, _BUSH_VOX, return_length=True)
    evidence += _BUSH_EVIDENCE * np.maximum(nearby - _BUSH_FORKS, 0)
    ways = [
        [
            Way(back, (IN, OUT, OUT)),
            Way(on, (OUT, IN, OUT)),
            Way(aside, (OUT, OUT, IN)),
            Way(undo, (IN, OUT, CUT)),
            Way(undo, (OUT, IN, CUT)),
        ]
        for (back, on, aside), undo in zip(flows.tolist(), evidence.tolist(), strict=True)
    ]
    hubs = np.flatnonzero(in_hub)
    pairs = KDTree(sites[hubs]).query_pairs(4 * _HUB_VOX, output_type="ndarray")
    for fork in hubs[best_rows(component_labels(len(hubs), pairs), -crowd[hubs])]:
        bonus = _HUB_BONUS * (crowd[fork] - _HUB_FORKS + 1)
        ways[fork].append(Way(-bonus, (OUT, OUT, OUT)))
    return ways
