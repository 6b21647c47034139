"""Nuclei in stacks and in planes, their cell types, and unbiased counts.

An image with a nuclear stain, and perhaps marker channels, goes in. A `Nuclei` comes out, with a
label image, a table and densities.

Start with `pipeline`, and then `run`. The `plan` holds what is measured on the whole image's
`channels`: a typical nucleus (`calibration`, `blobs`, `search`) and the unmixing of the `markers`.
Each of the `blocks` then goes through the network in `learned`, or the thresholds in `paper`.
`mosaic` joins the blocks' `shapes` into a label image, `measuring` and `table` make the table,
`counting` applies the counting frame, and `result` writes the files. `padding` cuts a padded image
down for the search.
"""

from gpurecon.nuclei.counting import in_frame
from gpurecon.nuclei.pipeline import Nuclei, count_nuclei
from gpurecon.nuclei.settings import NucleiSettings

__all__ = ["Nuclei", "NucleiSettings", "count_nuclei", "in_frame"]
