"""Nuclei, their cell types, and unbiased counts.

An image with a nuclear stain, and perhaps marker channels, goes in. A `Nuclei` comes out, with a
label image, a table and densities.

Start with `pipeline`. `calibration` measures a typical nucleus and records it in a `search`. Each
of the `blocks` then goes through `detection` and `grouping` (or through the thresholds in `paper`),
and through `markers`. `mosaic` joins the blocks' `shapes` into a label image, `measuring` makes the
table, `counting` applies the counting frame, and `result` writes the files.
"""

from gpurecon.nuclei.counting import in_frame
from gpurecon.nuclei.pipeline import Nuclei, count_nuclei
from gpurecon.nuclei.settings import NucleiSettings

__all__ = ["Nuclei", "NucleiSettings", "count_nuclei", "in_frame"]
