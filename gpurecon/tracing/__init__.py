"""PointTree. `gpurecon.trace` runs these stages in turn, and each also works alone.

With voxels (`find_centrelines`): `find_foreground`, `choose_seeds`, `cluster_columns`,
`enclose_columns`, `link_columns`, `build_skeletons`, `measure_radii`. Across blocks: `fuse_blocks`.
Without voxels (`assemble_trees`): `drop_debris`, `bridge_gaps`, `untangle_crossings`,
`open_multiforks`, `find_branches`, `minimal_flow_forest`, `tidy_forest`.
By hand afterwards: `uncertain_joins`, `cut_edge`, `join_nodes`, `delete_tree`.
"""

from gpurecon.tracing.assembly import assemble_trees
from gpurecon.tracing.branches import Branches, find_branches
from gpurecon.tracing.centrelines import find_centrelines
from gpurecon.tracing.columns import Columns, Seeds, choose_seeds, cluster_columns, enclose_columns
from gpurecon.tracing.corrections import cut_edge, delete_tree, join_nodes, uncertain_joins
from gpurecon.tracing.crossings import untangle_crossings
from gpurecon.tracing.curves import Curves
from gpurecon.tracing.debris import drop_debris
from gpurecon.tracing.flow import minimal_flow_forest
from gpurecon.tracing.foreground import Foreground, find_foreground
from gpurecon.tracing.fusion import fuse_blocks
from gpurecon.tracing.gaps import bridge_gaps
from gpurecon.tracing.linking import link_columns
from gpurecon.tracing.multiforks import open_multiforks
from gpurecon.tracing.radii import measure_radii
from gpurecon.tracing.skeletons import build_skeletons
from gpurecon.tracing.tidy import tidy_forest

__all__ = [
    "Branches",
    "Columns",
    "Curves",
    "Foreground",
    "Seeds",
    "assemble_trees",
    "bridge_gaps",
    "build_skeletons",
    "choose_seeds",
    "cluster_columns",
    "cut_edge",
    "delete_tree",
    "drop_debris",
    "enclose_columns",
    "find_branches",
    "find_centrelines",
    "find_foreground",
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
