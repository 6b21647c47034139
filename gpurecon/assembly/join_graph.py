"""The one table of possible joins, from their proposal to the solver.

The words that the whole package uses:

node
    A row of `Curves`. The nodes of one centreline have successive rows, about a voxel apart.
direction
    Along a centreline, 1 is towards higher rows and -1 towards lower rows.
arm
    The cable that leaves a node in one direction.
join
    A possible connection between two *sides*. Each side is a node with its main arm, or a soma.
link
    A join by which one neurite goes straight on, through a crossing or across a gap.
branch
    A join that makes a fork, or any other join between centrelines that is not a link.
stem
    A join of a loose end to a soma.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from gpurecon.runtime.compiled import compiled
from gpurecon.structures.curves import Curves, norm

# The kinds of side. The join model takes these numbers as input, so they cannot change.
TIP = 0  # a loose end of a centreline
CUT_END = 1  # where a centreline was cut at the edge of a zone
FLANK = 2  # a node in the middle of a centreline
SOMA = 3
SIDE_KINDS = (TIP, CUT_END, FLANK, SOMA)

BOTH_DIRECTIONS = np.array([1, -1])
NO_INLET = 4  # the column of `JoinGraph.inlet_logits` for a root at the join itself


@dataclass(frozen=True)
class JoinGraph:
    """m possible joins between the nodes of some centrelines, as columns with one row a join.

    `propose` fills the first group of columns, the join model the second, and `costs` the third.
    A column that has not been filled is NaN. Each step returns a new table. Once LAPJV has chosen
    among the links, `link` rewrites their nodes and their third group for MIFT. After the scoring,
    ``directions`` are no longer used or kept up to date.

    Attributes
    ----------
    nodes : (m, 2) int
        The node of each side. A soma has none, and repeats the first side's node and direction.
    directions : (m, 2) int
        From each side's node into its main arm.
    kinds : (m, 2) int
        `TIP`, `CUT_END`, `FLANK` or `SOMA`. Only the second side can be a soma.
    soma : (m,) int
        The soma's number in the frame, or -1.
    points : (m, 2, 3)
        Where the join begins and ends, in voxels.
    in_one_zone : (m,) bool
        Whether both sides are arms of the same zone.

    direct_log_odds : (m,)
        That the two sides are connected at this very place.
    same_log_odds : (m,)
        That they belong to one neuron, wherever they are connected.
    inlet_logits : (m, 5)
        For the *inlet*, the arm that leads to the neuron's root: the first side's main and opposite
        arm, the second side's main and opposite arm, and `NO_INLET`.

    score : (m,)
        What speaks for keeping the join, in log-odds. Above 0 it is likelier than not.
    priority : (m,)
        Decides between joins that exclude one another. It is a link's gain in LAPJV. In MIFT's
        first round it orders the joins, after those with a score of 0 or more are put first, and a
        join with -inf is left out. Later rounds go by the lesser of the score and
        ``direct_log_odds``.
    flow_costs : (m, 2, 2)
        For each side, the cost of the root lying in direction 1, and in direction -1, from it.
    hub_cost : (m,)
        The cost of the root lying at the join itself, as at a soma that was not seen. With
        learned costs, this and ``flow_costs`` are only inputs of the tree model.
    is_link : (m,) bool
        Set by `link` on every link that it considered, whether or not LAPJV chose it.
    """

    nodes: np.ndarray
    directions: np.ndarray
    kinds: np.ndarray
    soma: np.ndarray
    points: np.ndarray
    in_one_zone: np.ndarray

    direct_log_odds: np.ndarray
    same_log_odds: np.ndarray
    inlet_logits: np.ndarray

    score: np.ndarray
    priority: np.ndarray
    flow_costs: np.ndarray
    hub_cost: np.ndarray
    is_link: np.ndarray

    @classmethod
    def between(
        cls,
        curves: Curves,
        nodes: np.ndarray,
        directions: ArrayLike = 1,
        kinds: ArrayLike = (TIP, FLANK),
    ) -> JoinGraph:
        """Make unscored joins between (m, 2) nodes. The other arguments are broadcast to that."""
        count = len(nodes)
        return cls(
            nodes=nodes,
            directions=np.broadcast_to(directions, nodes.shape).astype(np.int64),
            kinds=np.broadcast_to(kinds, nodes.shape).astype(np.int8),
            soma=np.full(count, -1),
            points=curves.points[nodes],
            in_one_zone=np.zeros(count, bool),
            direct_log_odds=np.full(count, np.nan),
            same_log_odds=np.full(count, np.nan),
            inlet_logits=np.full((count, NO_INLET + 1), np.nan),
            score=np.full(count, np.nan),
            priority=np.full(count, np.nan),
            flow_costs=np.full((count, 2, 2), np.nan),
            hub_cost=np.full(count, np.nan),
            is_link=np.zeros(count, bool),
        )

    @classmethod
    def empty(cls) -> JoinGraph:
        return cls.between(Curves.join([]), np.zeros((0, 2), np.int64))

    @classmethod
    def concatenate(cls, parts: Sequence[JoinGraph]) -> JoinGraph:
        """Put the rows of several tables, at least one, below one another."""
        columns = ([getattr(part, column.name) for part in parts] for column in fields(cls))
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, rows: np.ndarray | slice) -> JoinGraph:
        """Select joins by a mask, their rows or a slice."""
        return JoinGraph(*(getattr(self, column.name)[rows] for column in fields(self)))

    @property
    def inlet_costs(self) -> np.ndarray:
        """(2m, 2) each side's `flow_costs`, for a signal from lower rows and from higher rows."""
        return self.flow_costs.reshape(-1, 2)[:, ::-1]

    @property
    def is_stem(self) -> np.ndarray:
        """(m,) whether the second side is a soma."""
        return self.soma >= 0

    @property
    def gaps(self) -> np.ndarray:
        """(m,) the distance between the two sides, in voxels."""
        return norm(self.points[:, 1] - self.points[:, 0])

    @property
    def probability(self) -> np.ndarray:
        """(m,) that both sides belong to one neuron."""
        return expit(self.same_log_odds)

    def without_loops(self, curves: Curves, *, one_for_each_tip: bool) -> JoinGraph:
        """Keep the joins that `close_no_loop`."""
        return self[self.close_no_loop(curves, one_for_each_tip=one_for_each_tip)]

    def close_no_loop(self, curves: Curves, *, one_for_each_tip: bool) -> np.ndarray:
        """Take the joins in their order, skip each that would close a loop, and return the mask.

        With ``one_for_each_tip``, also skip a branch whose tips have all made a branch already.
        """
        is_limited = (self.kinds == TIP) & ~self.is_link[:, None] & one_for_each_tip
        tips = np.where(is_limited, self.nodes, -1)
        return _take_without_loops(curves.curve[self.nodes], tips, len(curves), len(curves.curve))


@compiled
def _take_without_loops(
    centrelines: np.ndarray, tips: np.ndarray, centreline_count: int, node_count: int
) -> np.ndarray:
    """Do `close_no_loop` for (m, 2) ``centrelines``, and ``tips`` that are -1 where not limited."""
    leader = np.arange(centreline_count)  # leads, step by step, to one centreline of each tree
    is_used = np.zeros(node_count + 1, np.bool_)
    is_used[-1] = True  # the entry for no tip
    is_taken = np.zeros(len(tips), np.bool_)
    for row in range(len(tips)):
        first_tip, second_tip = tips[row, 0], tips[row, 1]
        if max(first_tip, second_tip) >= 0 and is_used[first_tip] and is_used[second_tip]:
            continue
        first, second = _tree_of(leader, centrelines[row, 0]), _tree_of(leader, centrelines[row, 1])
        if first != second:
            leader[first] = second
            is_taken[row] = is_used[first_tip] = is_used[second_tip] = True
    return is_taken


@compiled
def _tree_of(leader: np.ndarray, centreline: int) -> int:
    """Follow the leaders to their end, and halve the way for the next time."""
    while leader[centreline] != centreline:
        leader[centreline] = leader[leader[centreline]]
        centreline = leader[centreline]
    return centreline


def end_directions(curves: Curves) -> np.ndarray:
    """Return the direction from each of ``curves.ends.ravel()`` into its centreline."""
    return np.tile(BOTH_DIRECTIONS, len(curves))
