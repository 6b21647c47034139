"""From an image to what the tracer reads off its voxels: distance field, radii and somas.

In goes one channel of a `Volume`. Out come `Maps`, and, once centrelines have been found in those,
a `BlockResult`: all that `assembly` needs, so that it never reads a voxel. `tracing` and `cultures`
both run these steps, and the files are best read in their order:

1. `options`: the user's choices, checked.
2. `calibration` measures the image once, and gives a `plan` and the working image.
3. `maker` turns the working image into `maps`, by the network or by the `ridge` filter. A user's
   own network is tried and run by its `custom_plan`.
4. Centrelines are found in the field: in a plane by `thinning`, and in a stack by
   `tracing.centrelines`. Both measure `radii` along them, with the help of `sampling`.
5. `block_result` reads the rest off the maps: `cues` for the join model, and `soma_marks`.
6. `frames` makes the whole image's `somas` of those marks and hands them to the assembly, and takes
   the finished trees back to the image's own voxels.

Terms
-----
distance field, or field
    PointTree's name for a map of closeness to neurites: 1 on a centreline, and falling to 0 within
    a few voxels. Its *ridges* are the neurites.
working image, working voxels
    The image bright on dark, and resampled so that thin neurites are about three voxels wide.
assembly
    `gpurecon.assembly`, which joins centrelines into trees. Its small learned *join model* scores
    each possible connection, and its `Frame` describes the volume around the centrelines.
block, tile
    A block is a part of a large volume that is traced by itself. A tile is the part of an image or
    a block that the network sees at once; tiles are stitched before anything is traced.
supervoxel
    A fixed cube of 2 × 2 × 2 voxels. The network gives its coarse maps on the grid of these.
"""
