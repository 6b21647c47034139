"""PointTree's steps from a stack's distance field to unbranched centrelines.

`pipeline` runs them in the order in which they are best read:

1. `foreground` takes the voxels near the field's ridges.
2. `seeds` places a seed every few voxels along each ridge.
3. `columns` grows a short *column* of voxels from each seed, by a Gaussian mixture, and finds its
   two ends from the least ellipsoid around it.
4. `linking` pairs off the columns' ends.
5. `skeletons` draws a smooth centreline along each chain of columns.
"""
