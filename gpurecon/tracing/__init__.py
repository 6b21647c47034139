"""PointTree: from an image of neurites to one tree for each neuron.

In goes a stack or a plane, and out comes a `Forest`. `gpurecon.trace` runs all the stages. Two
other functions run the same stages in two halves:

1. `find_neurites` reads the voxels. It makes the plan, the distance field (`gpurecon.fields`), and
   the centrelines. In a stack, `find_centrelines` finds those by `find_foreground`, `choose_seeds`,
   `cluster_columns`, `enclose_columns`, `link_columns`, `build_skeletons` and `measure_radii`.
2. `join_neurites` needs no voxels. It runs the stages of `assemble_trees` (`gpurecon.assembly`),
   which load the centrelines of blocks through `fuse_blocks`.

`drop_debris`, `untangle_crossings`, `bridge_gaps`, `find_branches`, `open_multiforks`,
`minimal_flow_forest` and `tidy_forest` each apply one of the assembly's steps to your own
centrelines. `uncertain_joins`, `accept_join`, `flip_join`, `cut_edge`, `join_nodes`, `delete_tree`
and `extend_tree` correct a tracing afterwards, and `trace_onward` follows a neurite that it lacks.

Read `pipeline` first, then `plan`, `voxels` and `trees`, which hold its stages. `centrelines/` has
the paper's steps from field to centrelines, and `blocks/` what a large volume needs besides.
`follow/` chooses the blocks when there are seeds.
`halves`, `single_steps` and `prediction` are other ways into the same code, which `trace` itself
does not go through.

Terms
-----
distance field, or field
    PointTree's name for a map of closeness to neurites: 1 on a centreline, and falling to 0 within
    a few voxels. Its *ridges* are the neurites.
working image, working voxels
    The image bright on dark, and resampled so that thin neurites are about three voxels wide.
maps
    The field, with the network's other outputs: somas, radii, forks and directions.
soma marks, trails, cues
    What is kept of the maps besides the centrelines: the places that look like soma, the faint
    ridges beyond each end, and the network's outputs at each node.
frame
    The volume around the centrelines, for the assembly: its shape, proportions and somas.
join model
    The small learned model that scores each possible connection between centrelines.
flow
    The direction of a signal from a neuron's root. At a true fork it does not turn back.
zone, flank
    A place where centrelines meet; and a node in the middle of a centreline, as opposed to a tip.
"""

from gpurecon.assembly.editing.corrections import (
    accept_join,
    cut_edge,
    delete_tree,
    flip_join,
    join_nodes,
    uncertain_joins,
)
from gpurecon.assembly.editing.extension import extend_tree
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.pipeline import assemble_trees
from gpurecon.fields.radii import measure_radii
from gpurecon.structures.curves import Curves
from gpurecon.tracing.blocks.fusion import fuse_blocks
from gpurecon.tracing.centrelines.columns import Columns, cluster_columns, enclose_columns
from gpurecon.tracing.centrelines.foreground import Foreground, find_foreground
from gpurecon.tracing.centrelines.linking import link_columns
from gpurecon.tracing.centrelines.pipeline import find_centrelines
from gpurecon.tracing.centrelines.seeds import Seeds, choose_seeds
from gpurecon.tracing.centrelines.skeletons import build_skeletons
from gpurecon.tracing.follow.onward import trace_onward
from gpurecon.tracing.halves import Neurites, find_neurites, join_neurites
from gpurecon.tracing.single_steps.centrelines import (
    bridge_gaps,
    drop_debris,
    open_multiforks,
    untangle_crossings,
)
from gpurecon.tracing.single_steps.trees import (
    Branches,
    find_branches,
    minimal_flow_forest,
    tidy_forest,
)

__all__ = [
    "Branches",
    "Columns",
    "Curves",
    "Foreground",
    "Frame",
    "Neurites",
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
    "find_neurites",
    "flip_join",
    "fuse_blocks",
    "join_neurites",
    "join_nodes",
    "link_columns",
    "measure_radii",
    "minimal_flow_forest",
    "open_multiforks",
    "tidy_forest",
    "trace_onward",
    "uncertain_joins",
    "untangle_crossings",
]
