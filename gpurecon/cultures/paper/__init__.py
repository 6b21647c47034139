"""NeuroTreeTracer's own route from a normalised plane to neurites that each belong to a soma.

It runs with the ``paper`` preset. Read the files in the order in which they run:

- ``segmentation.py``: the mask of all neurons, from a linear SVM on shearlet features.
- ``somas.py``: the somas in the mask, from the Directional Ratio.
- ``seeds.py``: the mask's skeleton, cut into unbranched *pieces*. A *seed* is the paper's word for
  a point on a centreline.
- ``strands.py``: links pieces across junctions and gaps into unbranched *strands*.
- ``sorting.py``: attaches each strand to a soma or to another strand, which makes it a *neurite*.

`cultures.trees.searched_trees` calls the last three.
"""
