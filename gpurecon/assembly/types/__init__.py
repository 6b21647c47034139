"""The learned model that tells axons, basal and apical dendrites apart. It needs no image.

`gpurecon.assembly.swc_types` asks it two questions in turn: which cable is axon, and then which of
the rest is apical. Each is answered by these steps:

1. `outline`: thin the trees to a node every few voxels, and bridge the gaps to loose pieces.
2. `features`: describe each node by the calibre, reach and direction of the subtrees around it,
   and by its `surroundings`, the other cable nearby.
3. `model`: turn those features into a probability.
4. `smoothing`: choose one answer for each unbranched section, with few changes along a tree.
"""
