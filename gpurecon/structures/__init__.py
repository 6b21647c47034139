"""The plain data that the methods pass to one another. Arrays are in the order z, y, x.

- `volume.py`: `Volume`, an image with its voxel size, and `LazyArray`, which reads on demand.
- `trees.py` and `forest.py`: a tracing. `Trees` holds the geometry, and `Forest` adds saving.
  `tree_table.py` and `node_table.py` make data frames of it, and navis's neurons.
- `boxes.py`: a box is a tuple of slices, one for each axis.
- `voxels.py`: a sparse set of voxels. `mesh.py`: a triangle surface.
- `curves.py`, `somas.py` and `joins.py`: the tracer's centrelines, cell bodies and joins.

Read the first three items first. Nothing here imports torch.
"""
