"""From unbranched centrelines to one tree for each neuron. This needs no image.

In go `Curves`, and a `Frame` with the volume's shape and somas. Out comes a `Forest` in the same
voxels. Every possible connection on the way is a row of one table, the `JoinGraph`.

Read in this order:

1. `pipeline`: the two stages, `score_joins` and `solve_trees`.
2. `join_graph` and `frame`: the data.
3. `scoring`, the first stage. It drops plain `debris`, cuts out the `zones` where centrelines meet,
   has the assignment solver LAPJV `link` their arms, and scores all that is left to decide.
   The candidates come from `propose`, and their scores from `costs/`.
4. `solve`, the second stage. It runs `flow`, PointTree's minimal information flow tree (MIFT),
   which chooses the roots and cuts wrong joins on a small `flow_graph`. `prune` and `swc_types`
   finish the trees.

`somas` has the steps that concern cell bodies, and `seeds` those for the user's points.
`model/` holds the two learned models, and `features/` their inputs. The *join model* judges each
join by the cable near it, and the *tree model* gives MIFT's costs from whole subtrees.
`regions/` does both stages in parts, for more cable than memory holds.
`editing/` works on finished trees: the review list, and corrections by hand. Only it may look at
the image again.

Terms
-----
distance field, or field
    PointTree's name for a map of closeness to neurites: 1 on a centreline, and falling to 0 within
    a few voxels. Its *ridges* are the neurites.
network
    The UNet that made the field, before this package. It is not the join model.
voxels
    Always working voxels: those of the image once it is resampled so that thin neurites are about
    three wide. `Frame.depth` is their anisotropy.
column
    In PointTree's equations, a short piece of neurite, about five voxels long.
glare
    Stray light around a bright soma, which hides its neurites and shows false ones.

`join_graph` defines node, arm, join, link, branch and stem.
"""
