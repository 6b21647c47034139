"""Finding the neurite or the soma that each loose end hangs from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gpurecon.assembly.candidates import FLANK, TIP, Candidates, propose_branches
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.scoring import Scores, score
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.stems import Stems
from gpurecon.assembly.survey import Survey
from gpurecon.graphs.traversal import Unions, component_labels
from gpurecon.structures.curves import Curves


@dataclass(frozen=True)
class Branches:
    """Joins of an end of a centreline (``tip``) to a node of another (``host``), with no loops.

    ``tip`` and ``host`` are rows of the curves' nodes; ``evidence`` is what undoing a join costs,
    as log-odds. ``flows`` and ``stems`` are the join model's, for `minimal_flow_forest`. A join
    that ``is_link`` goes straight on, and is no fork.
    """

    tip: np.ndarray
    host: np.ndarray
    evidence: np.ndarray
    flows: np.ndarray | None = field(default=None, repr=False)
    stems: Stems | None = field(default=None, repr=False)
    is_link: np.ndarray | None = field(default=None, repr=False)

    def trees(self, curves: Curves) -> np.ndarray:
        """The tree of each centreline, if all joins with evidence stand."""
        rows = np.column_stack([self.tip, self.host])[self.evidence >= 0]
        return component_labels(len(curves), curves.curve[rows])


def find_branches(
    curves: Curves, shape: Sequence[int] | Frame, settings: AssemblySettings | None = None
) -> Branches:
    """Join each end to a centreline that it touches, or points at within ``merge_vox``.

    The join model weighs each candidate, and the likeliest go first. A join that would close a loop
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
    settings = settings or AssemblySettings()
    if not len(curves):
        return Branches(curves.curve, curves.curve, np.zeros(0))
    candidates, scores = weigh_branches(Survey(curves, Frame.of(shape)), settings)
    usable = (candidates.soma < 0) & (candidates.kinds[:, 0] != FLANK) & (scores.evidence > 0)
    order = np.flatnonzero(usable)[np.argsort(-scores.direct[usable], kind="stable")]
    best = order[without_loops(curves, candidates.rows[order], candidates.kinds[order] == TIP)]
    tip, host = candidates.rows[best].T
    stems = Stems.among(candidates, scores)
    return Branches(tip, host, scores.evidence[best], scores.flows[best], stems)


def weigh_branches(survey: Survey, settings: AssemblySettings) -> tuple[Candidates, Scores]:
    candidates = propose_branches(survey, settings)
    return candidates, score(survey, candidates, settings)


def without_loops(curves: Curves, rows: np.ndarray, is_tip: np.ndarray) -> np.ndarray:
    """Which of the (m, 2) joins stand if they are tried in turn. Each end makes one join only."""
    trees, used, stands = Unions(len(curves)), set[int](), np.zeros(len(rows), bool)
    columns = np.hstack([np.where(is_tip, rows, -1), curves.curve[rows]]).T.tolist()
    for join, (*tips, one, other) in enumerate(zip(*columns, strict=True)):
        free = [tip for tip in tips if tip >= 0 and tip not in used]
        if (free or max(tips) < 0) and trees.unite(one, other):
            stands[join] = True
            used.update(free)
    return stands
