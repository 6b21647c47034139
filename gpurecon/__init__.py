"""Neuron reconstruction and measurement from light microscopy, on PyTorch."""

from __future__ import annotations

from typing import TYPE_CHECKING

from gpurecon.errors import DeviceError, GpureconError, InputError, SettingsError
from gpurecon.lazy import lazy_names
from gpurecon.version import __version__

if TYPE_CHECKING:
    from gpurecon import cultures, kernels, nuclei, scenes, spines, tissue, tracing
    from gpurecon.cultures.pipeline import Culture, trace_culture
    from gpurecon.cultures.settings import CultureSettings
    from gpurecon.field import render_field
    from gpurecon.forest import Forest
    from gpurecon.io.config import load_settings
    from gpurecon.io.image_output import write_volume
    from gpurecon.io.images import read_volume
    from gpurecon.io.meshes import read_mesh, write_mesh
    from gpurecon.io.swc import read_swc
    from gpurecon.io.tables import read_table
    from gpurecon.mesh import Mesh
    from gpurecon.morphometry.comparison import compare, signal_to_noise
    from gpurecon.morphometry.measurement import Measurements, measure
    from gpurecon.network.checkpoint import load_network
    from gpurecon.nuclei.pipeline import Nuclei, count_nuclei
    from gpurecon.nuclei.settings import NucleiSettings
    from gpurecon.plots.cultures import plot_culture
    from gpurecon.plots.labels import plot_tissue
    from gpurecon.plots.morphology import plot_measurements
    from gpurecon.plots.nuclei import plot_nuclei
    from gpurecon.plots.overlay import plot_tracing
    from gpurecon.progress import watch_progress
    from gpurecon.tissue.pipeline import Tissue, segment
    from gpurecon.tissue.settings import SegmentSettings
    from gpurecon.tracing.pipeline import predict, predict_to_file, trace, trace_field
    from gpurecon.tracing.settings import TraceSettings
    from gpurecon.training.api import train
    from gpurecon.training.settings import TrainSettings
    from gpurecon.training.synthetic import generate_block
    from gpurecon.volume import Volume

# torch takes seconds to import, so each name is loaded when it is first used.
__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "cultures.pipeline": ["Culture", "trace_culture"],
        "cultures.settings": ["CultureSettings"],
        "field": ["render_field"],
        "forest": ["Forest"],
        "io.config": ["load_settings"],
        "io.image_output": ["write_volume"],
        "io.images": ["read_volume"],
        "io.meshes": ["read_mesh", "write_mesh"],
        "io.swc": ["read_swc"],
        "io.tables": ["read_table"],
        "mesh": ["Mesh"],
        "morphometry.comparison": ["compare", "signal_to_noise"],
        "morphometry.measurement": ["Measurements", "measure"],
        "network.checkpoint": ["load_network"],
        "nuclei.pipeline": ["Nuclei", "count_nuclei"],
        "nuclei.settings": ["NucleiSettings"],
        "plots.cultures": ["plot_culture"],
        "plots.nuclei": ["plot_nuclei"],
        "plots.labels": ["plot_tissue"],
        "plots.morphology": ["plot_measurements"],
        "plots.overlay": ["plot_tracing"],
        "progress": ["watch_progress"],
        "tissue.pipeline": ["Tissue", "segment"],
        "tissue.settings": ["SegmentSettings"],
        "tracing.pipeline": ["predict", "predict_to_file", "trace", "trace_field"],
        "tracing.settings": ["TraceSettings"],
        "training.api": ["train"],
        "training.settings": ["TrainSettings"],
        "training.synthetic": ["generate_block"],
        "volume": ["Volume"],
    },
)

__all__ = [
    "Culture",
    "CultureSettings",
    "DeviceError",
    "Forest",
    "GpureconError",
    "InputError",
    "Measurements",
    "Mesh",
    "Nuclei",
    "NucleiSettings",
    "SegmentSettings",
    "SettingsError",
    "Tissue",
    "TraceSettings",
    "TrainSettings",
    "Volume",
    "__version__",
    "compare",
    "count_nuclei",
    "cultures",
    "generate_block",
    "kernels",
    "load_network",
    "load_settings",
    "measure",
    "nuclei",
    "plot_culture",
    "plot_measurements",
    "plot_nuclei",
    "plot_tissue",
    "plot_tracing",
    "predict",
    "predict_to_file",
    "read_mesh",
    "read_swc",
    "read_table",
    "read_volume",
    "render_field",
    "scenes",
    "segment",
    "signal_to_noise",
    "spines",
    "tissue",
    "trace",
    "trace_culture",
    "trace_field",
    "tracing",
    "train",
    "watch_progress",
    "write_mesh",
    "write_volume",
]
