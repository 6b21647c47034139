"""Turning a fork that looks like a crossing into plain branches."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.branches import Branches, weigh_branches
from gpurecon.assembly.candidates import FLANK
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.survey import BEND, TOUCH_VOX, Survey
from gpurecon.graphs.traversal import best_rows, component_labels
from gpurecon.structures.curves import Curves


def open_multiforks(curves: Curves, branches: Branches, shape: Sequence[int] | Frame) -> Curves:
    """Cut centrelines that only seem to cross another, and lay the new ends on that other one.

    The join model tells a fork of three or more branches, or a soma, from a crossing of two
    neurons. Centrelines that ``branches`` already make one tree are left as they are.

    Parameters
    ----------
    curves
        Centrelines, in voxels.
    branches
        From `find_branches`.
    shape
        The volume's (z, y, x) shape, or a `Frame`.

    Returns
    -------
    `Curves`.
    """
    if not len(curves):
        return curves
    survey = Survey(curves, Frame.of(shape))
    candidates, scores = weigh_branches(survey, AssemblySettings())
    pairs = candidates.rows[(candidates.kinds[:, 0] == FLANK) & (scores.evidence > 0)]
    rows = pairs[np.diff(branches.trees(curves)[curves.curve[pairs]])[:, 0] != 0].ravel()

    # Where several meet, the straightest stays whole and the others end on it.
    bends = survey.channels[rows, BEND]
    close = KDTree(curves.points[rows]).query_pairs(TOUCH_VOX, output_type="ndarray")
    meeting = component_labels(len(rows), np.vstack([close, np.arange(len(rows)).reshape(-1, 2)]))
    host = rows[best_rows(meeting, bends)][meeting]
    cuts = best_rows(meeting * len(curves) + curves.curve[rows], -bends)
    cuts = cuts[curves.curve[rows[cuts]] != curves.curve[host[cuts]]]
    cut, host = rows[cuts], host[cuts]
    points, whole = curves.points.copy(), np.ones(len(curves.curve), bool)
    points[cut - 1] = points[cut + 1] = points[host]
    whole[cut] = False
    return Curves(points, curves.curve, curves.values).keep(whole).resampled()
