"""SpineTool (Pchitskaya et al. 2023): dendritic spines, their shapes, classes and clusters.

An image or a surface mesh goes in. A `Dendrite` comes out, with a mesh and a row of features for
each spine. Read in this order:

- ``extraction.py``: `extract_spines`, the one call, with ``settings.py`` for its settings.
- ``dendrite.py``: the result, its tables, and corrections to it. ``labelling.py`` draws its label
  image, ``missing.py`` explains its empty values, and ``summary.py`` compares many results.
- ``detection/``: finds the shafts and the spines.
- ``shapes/``: measures each spine.
- ``classes/``: classifies and clusters spines by those measures.
"""

from gpurecon.plots.spines import plot_clusters, plot_dendrite, plot_fit, plot_gallery
from gpurecon.spines.classes.classifier import SpineClassifier, classify_spines
from gpurecon.spines.classes.clusters import SpineClusters, cluster_spines
from gpurecon.spines.classes.fitting import ClassifierFit, fit_classifier
from gpurecon.spines.classes.labels import consensus, read_labels
from gpurecon.spines.dendrite import Dendrite
from gpurecon.spines.extraction import extract_spines
from gpurecon.spines.settings import SpineSettings
from gpurecon.spines.shapes.features import measure_spines

__all__ = [
    "ClassifierFit",
    "Dendrite",
    "SpineClassifier",
    "SpineClusters",
    "SpineSettings",
    "classify_spines",
    "cluster_spines",
    "consensus",
    "extract_spines",
    "fit_classifier",
    "measure_spines",
    "plot_clusters",
    "plot_dendrite",
    "plot_fit",
    "plot_gallery",
    "read_labels",
]
