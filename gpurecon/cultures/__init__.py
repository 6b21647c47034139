"""NeuroTreeTracer (Kayasandik et al. 2018): neurons in 2D cultures, and the signal along them.

An image goes in. A `Culture` comes out: a mask, the somas, a tree for each neuron, intensity
profiles and a table. Read the files in this order:

- ``pipeline.py``: `trace_culture`, the one call, with ``settings.py`` for its settings.
- ``projection.py``, ``planes.py``: project the channels, and put a plane on a common scale.
- ``learned.py``: the default route to the mask, somas and trees, with ``outlines.py`` for the
  somas' outlines. ``paper/`` holds the paper's route, and ``recipe.py`` fits its classifier.
- ``trees.py``: makes trees of the paper's route, and labels each neuron's pixels on either route.
- ``profiles.py``, ``axons.py``: measure the signal along the neurites, and identify the axon.
- ``result.py``: `Culture` and its table. ``groups.py`` compares the tables of groups of images.
"""

from gpurecon.cultures.groups import compare_groups
from gpurecon.cultures.paper.segmentation import PixelClassifier, fit_pixel_classifier
from gpurecon.cultures.pipeline import trace_culture
from gpurecon.cultures.profiles import intensity_profiles
from gpurecon.cultures.result import Culture
from gpurecon.cultures.settings import CultureSettings
from gpurecon.plots.cultures import plot_groups

__all__ = [
    "Culture",
    "CultureSettings",
    "PixelClassifier",
    "compare_groups",
    "fit_pixel_classifier",
    "intensity_profiles",
    "plot_groups",
    "trace_culture",
]
