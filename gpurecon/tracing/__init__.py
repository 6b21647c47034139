"""PointTree. `gpurecon.trace` runs these stages in turn, and each also works alone.

With voxels (`find_centrelines`): `find_foreground`, `choose_seeds`, `cluster_columns`,
`enclose_columns`, `link_columns`, `build_skeletons`, `measure_radii`. Across blocks: `fuse_blocks`.
Without voxels (`assemble_trees`): `drop_debris`, `bridge_gaps`, `untangle_crossings`,
`open_multiforks`, `find_branches`, `minimal_flow_forest`, `tidy_forest`. In place of the volume's
shape these take a `Frame`, which also holds the voxels' proportions.
By hand afterwards: `uncertain_joins`, `accept_join`, `flip_join`, `cut_edge`, `join_nodes`,
`delete_tree`, `extend_tree`.
"""

from gpurecon.assembly.branches import Branches, find_branches
from gpurecon.assembly.corrections import (
    accept_join,
    cut_edge,
    delete_tree,
    flip_join,
    join_nodes,
    uncertain_joins,
)
from gpurecon.assembly.crossings import bridge_gaps, untangle_crossings
from gpurecon.assembly.debris import drop_debris
from gpurecon.assembly.extension import extend_tree
from gpurecon.assembly.flow import minimal_flow_forest
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.multiforks import open_multiforks
from gpurecon.assembly.pipeline import assemble_trees
from gpurecon.assembly.tidy import tidy_forest
from gpurecon.fields.radii import measure_radii
from gpurecon.structures.curves import Curves
from gpurecon.tracing.blocks.fusion import fuse_blocks
from gpurecon.tracing.centrelines.columns import (
    Columns,
    Seeds,
    choose_seeds,
    cluster_columns,
    enclose_columns,
)
from gpurecon.tracing.centrelines.foreground import Foreground, find_foreground
from gpurecon.tracing.centrelines.linking import link_columns
from gpurecon.tracing.centrelines.pipeline import find_centrelines
from gpurecon.tracing.centrelines.skeletons import build_skeletons

__all__ = [
    "Branches",
    "Columns",
    "Curves",
    "Foreground",
    "Frame",
    "Seeds",
    "accept_join",
    "assemble_trees",
    "bridge_gaps",
    "build_skeletons",
    "choose_seeds",
    "cluster_columns",
    "cut_edge",
    "delete_tree",
    "drop_debris",
    "enclose_columns",
    "extend_tree",
    "find_branches",
    "find_centrelines",
    "find_foreground",
    "flip_join",
    "fuse_blocks",
    "join_nodes",
    "link_columns",
    "measure_radii",
    "minimal_flow_forest",
    "open_multiforks",
    "tidy_forest",
    "uncertain_joins",
    "untangle_crossings",
]
