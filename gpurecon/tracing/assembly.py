"""From centrelines to trees. It needs no image, so it serves one block and a whole brain alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from gpurecon.forest import Forest
from gpurecon.tracing.branches import find_branches
from gpurecon.tracing.crossings import untangle_crossings
from gpurecon.tracing.curves import Curves
from gpurecon.tracing.debris import drop_debris, node_worth, worthy_nodes
from gpurecon.tracing.flow import minimal_flow_forest
from gpurecon.tracing.gaps import bridge_gaps
from gpurecon.tracing.multiforks import open_multiforks
from gpurecon.tracing.settings import TraceSettings
from gpurecon.tracing.tidy import tidy_forest


def assemble_trees(
    curves: Curves, shape: Sequence[int], settings: TraceSettings | None = None
) -> Forest:
    """Trees in voxels from the centrelines found in a volume of ``shape``."""
    settings = settings or TraceSettings()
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
