"""Generated stacks of neurons in tissue.

A `Setup` (specimen and microscope) and a shape go in. An image comes out, with its true tracing
and somas. `scene.py` shows the whole route. Its steps are, in order:

- `anatomy.py`: the parameters of each kind of neurite.
- `trees.py` or `territories.py`, and `bodies.py`: grow the trees, and shape their somas.
- `dye.py`: paint them into a block.
- `clutter.py`: add specks, other cells and vessels.

`hard_cases.py` draws further setups for training. `typed_cells.py` grows whole cells with types, in
µm and without an image. `study.py` writes the tutorial's stacks.

Lengths are in pixels, which are a voxel's sides in the image plane. ``flatness`` is that side over
the voxel's depth, so ``to_voxels = (flatness, 1, 1)`` turns an offset in pixels into voxels.
"""
