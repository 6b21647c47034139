"""NeuroTreeTracer: neurons in 2D cultures, and the signal along them."""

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
