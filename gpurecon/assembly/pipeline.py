"""From centrelines to trees. It needs no image, so it serves one block and a whole brain alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from gpurecon.assembly.branches import find_branches
from gpurecon.assembly.crossings import untangle_crossings
from gpurecon.assembly.debris import drop_debris, node_worth, worthy_nodes
from gpurecon.assembly.flow import minimal_flow_forest
from gpurecon.assembly.gaps import bridge_gaps
from gpurecon.assembly.multiforks import open_multiforks
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.tidy import tidy_forest
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest


def assemble_trees(
    curves: Curves, shape: Sequence[int], settings: AssemblySettings | None = None
) -> Forest:
    """Trees in voxels from the centrelines found in a volume of ``shape``."""
    settings = settings or AssemblySettings()
    curves = drop_debris(curves, settings)
    if len(curves):
        curves = untangle_crossings(bridge_gaps(curves, shape, settings))
    if not len(curves):
        return replace(Forest.empty(), units="voxel")
    curves = bridge_gaps(curves, shape, settings)  # untangling has freed more ends
    curves = open_multiforks(curves, find_branches(curves, shape, settings), shape)
    forest = minimal_flow_forest(curves, find_branches(curves, shape, settings), shape, settings)
    forest = forest.select(worthy_nodes(forest, node_worth(curves, settings)))
    return tidy_forest(forest, shape, settings)
