"""The two jobs of `link_arms`, each alone: crossings, and gaps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpurecon.assembly.frame import Frame
from gpurecon.assembly.links import link_arms
from gpurecon.assembly.scoring import model_of
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.survey import Survey
from gpurecon.assembly.zones import find_zones
from gpurecon.structures.curves import Curves


def untangle_crossings(curves: Curves, *, depth: float = 1.0) -> Curves:
    """Centrelines that run straight through crossings, and end on their parent at forks.

    Parameters
    ----------
    curves
        Centrelines, in voxels.
    depth
        A voxel's depth over its side.

    Returns
    -------
    `Curves`.
    """
    if not len(curves):
        return curves
    frame, origin = Frame.around(curves.points, depth)
    survey = Survey(replace(curves, points=curves.points - origin), frame)
    inside = find_zones(survey, model_of(frame).judge_nodes(survey)[:, 1] > 0.5)
    untangled = link_arms(survey, inside, 0, AssemblySettings())[0].resampled()
    return replace(untangled, points=untangled.points + origin)


def bridge_gaps(
    curves: Curves, shape: Sequence[int] | Frame, settings: AssemblySettings | None = None
) -> Curves:
    """Join ends that point at one another across at most ``gap_vox``.

    The join model weighs each pair, and the assignment chooses among them.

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
    `Curves`.
    """
    settings = settings or AssemblySettings()
    if not len(curves):
        return curves
    survey, nowhere = Survey(curves, Frame.of(shape)), np.zeros(len(curves.curve), bool)
    return link_arms(survey, nowhere, settings.gap_vox, settings)[0].resampled()
