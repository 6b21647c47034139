"""SENPAI (Cauzzo et al. 2024): a stack goes in; a mask, neuron labels, trees and a table come out.

Read the files in this order:

- ``pipeline.py``: `gpurecon.segment`, the one call, with ``settings.py`` for its settings.
- ``segmentation.py``: `segment_mask` makes the mask of all neurons, tile by tile, from the K-means
  classes of ``classes.py``.
- ``separation.py``: divides the mask among the neurons. It starts from the voxels that
  ``markers.py`` picks, floods the mask with ``parcellation.py``, and ends with ``trees.py``.
- ``result.py``: `gpurecon.Tissue`, and its table.
"""

from gpurecon.tissue.segmentation import Segmentation, segment_mask

__all__ = ["Segmentation", "segment_mask"]
