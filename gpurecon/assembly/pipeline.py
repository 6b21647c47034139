"""From centrelines to trees. It needs no image, so it serves one block and a whole brain alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpurecon.assembly.branches import Branches, weigh_branches, without_loops
from gpurecon.assembly.candidates import TIP, Candidates
from gpurecon.assembly.debris import debris_bar, is_hopeful, worthy_nodes
from gpurecon.assembly.flow import minimal_flow_forest, solve_flow
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.links import Links, link_arms
from gpurecon.assembly.scoring import Scores, model_of
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.stems import Stems, outside_somas, with_types
from gpurecon.assembly.survey import Survey
from gpurecon.assembly.tidy import pruned, without_scraps
from gpurecon.assembly.zones import find_zones
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest
from gpurecon.structures.joins import LIKELY, Joins

_LEAST_EVIDENCE = -4.0  # log-odds; MIFT may still need such a join for a tree that has no root


def assemble_trees(
    curves: Curves, shape: Sequence[int] | Frame, settings: AssemblySettings | None = None
) -> Forest:
    """Trees from centrelines.

    Parameters
    ----------
    curves
        As `find_centrelines` or `fuse_blocks` give them.
    shape
        The volume's (z, y, x) shape, or a `Frame` with its voxels' proportions and its somas.
    settings
        A `gpurecon.TraceSettings`.

    Returns
    -------
    A `Forest` in voxels. A soma is the root of its tree, with SWC type 1.
    """
    settings, frame = settings or AssemblySettings(), Frame.of(shape)
    curves, model = outside_somas(curves, frame), model_of(frame)
    if len(curves):
        is_neurite, is_shared, _ = model.judge_nodes(Survey(curves, frame)).T
        kept = is_hopeful(curves, is_neurite, settings)
        curves, is_shared = curves.keep(kept), is_shared[kept] > 0.5
    if len(curves):
        survey = Survey(curves, frame)
        inside = find_zones(survey, is_shared)
        frame = replace(
            frame, trails=Curves.join([frame.trails, curves.keep(inside)])
        )  # as they were
        curves, links = link_arms(survey, inside, settings.gap_vox, settings)
    if len(curves):
        survey = Survey(curves, frame)
        candidates, scores = weigh_branches(survey, settings)
        is_neurite, _, is_root = model.judge_nodes(survey).T
        forest = _joined(survey, links, candidates, scores, is_root, settings)
        worth = np.append(is_neurite - debris_bar(settings), np.full(len(frame.somas), np.inf))
        forest = pruned(forest, worthy_nodes(forest, worth))
    else:
        forest = minimal_flow_forest(
            curves, Branches(curves.curve, curves.curve, curves.curve), frame
        )
        forest = replace(forest, joins=Joins.none())
    return with_types(without_scraps(forest, frame, settings), frame.depth)


def _joined(
    survey: Survey,
    links: Links,
    candidates: Candidates,
    scores: Scores,
    is_root: np.ndarray,
    settings: AssemblySettings,
) -> Forest:
    """The trees that MIFT makes of the branches and stems. It may undo links as well."""
    made = links.rows[links.is_made]
    curves, is_branch = survey.curves.broken(made.min(1)), candidates.soma < 0
    rows = np.vstack([made, candidates.rows[is_branch]])
    is_tip = np.vstack([np.zeros(made.shape, bool), candidates.kinds[is_branch] == TIP])
    direct = np.r_[links.evidence[links.is_made], scores.direct[is_branch]]
    evidence = np.r_[links.evidence[links.is_made], scores.evidence[is_branch]]
    flows = np.vstack([np.tile([0, 0, 0, 0, np.inf], (len(made), 1)), scores.flows[is_branch]])

    order = np.lexsort((-direct, evidence < 0))
    order = order[evidence[order] > _LEAST_EVIDENCE]
    best = order[without_loops(curves, rows[order], is_tip[order])]
    tip, host = rows[best].T
    branches = Branches(tip, host, evidence[best], flows[best], Stems.among(candidates, scores))
    forest = solve_flow(curves, branches, is_root, survey.frame, settings)

    weighed = candidates.rows.copy()
    weighed[~is_branch, 1] = len(curves.curve) + candidates.soma[~is_branch]
    joins = Joins(np.vstack([links.rows, weighed]), np.r_[links.probability, scores.probability])
    return replace(
        forest, joins=joins[joins.are_made(forest.parent) | (joins.probability > LIKELY)]
    )
