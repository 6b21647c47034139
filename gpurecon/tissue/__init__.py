"""SENPAI. `gpurecon.segment` runs `segment_mask`, and then separates the neurons in the mask."""

from gpurecon.tissue.segmentation import Segmentation, segment_mask

__all__ = ["Segmentation", "segment_mask"]
