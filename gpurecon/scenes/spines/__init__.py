"""Generated stacks of spiny dendrites. All lengths are in µm.

A shape and a voxel size go in. An image comes out, with its true shafts and spines. `scene.py`
shows the whole route of a training scene. Its steps are, in order:

- `imaging.py`: draw the optics and the detector.
- `growth.py`: grow the shafts, spines and passing axons.
- `painting.py`: paint their dye.

`example.py` stands alone: it is the simple dendrite of the docs and tests.
"""
