"""From centrelines to trees. It needs no image, so it serves one block and a whole brain alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpurecon.assembly.branches import find_branches
from gpurecon.assembly.crossings import untangle_crossings
from gpurecon.assembly.debris import drop_debris, node_worth, worthy_nodes
from gpurecon.assembly.flow import minimal_flow_forest
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.gaps import bridge_gaps
from gpurecon.assembly.multiforks import open_multiforks
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.stems import hung_from_somas, outside_somas, with_types
from gpurecon.assembly.tidy import tidy_forest
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest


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
    curves = drop_debris(outside_somas(curves, frame), settings)
    if len(curves):
        curves = untangle_crossings(bridge_gaps(curves, frame, settings), depth=frame.depth)
    if len(curves):
        curves = bridge_gaps(curves, frame, settings)  # untangling has freed more ends
        curves = open_multiforks(curves, find_branches(curves, frame, settings), frame)
        forest = minimal_flow_forest(
            curves, find_branches(curves, frame, settings), frame, settings
        )
    else:
        nothing = np.zeros(0, np.int64)
        forest = hung_from_somas(replace(Forest.empty(), units="voxel"), nothing, nothing, frame)
    worth = np.append(node_worth(curves, settings), np.full(len(frame.somas), np.inf))
    forest = tidy_forest(forest.select(worthy_nodes(forest, worth)), frame, settings)
    return with_types(forest, frame.depth)
