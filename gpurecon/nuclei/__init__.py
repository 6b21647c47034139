"""Nuclei in 3D, their cell types, and unbiased counts."""

from gpurecon.nuclei.counting import in_frame
from gpurecon.nuclei.pipeline import Nuclei, count_nuclei
from gpurecon.nuclei.settings import NucleiSettings

__all__ = ["Nuclei", "NucleiSettings", "count_nuclei", "in_frame"]
