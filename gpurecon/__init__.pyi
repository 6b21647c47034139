from . import (  # type: ignore[attr-defined]  # training/ lies outside until it is installed
    cultures,
    kernels,
    nuclei,
    proofreading,
    scenes,
    spines,
    tissue,
    tracing,
    training,
)
from .cultures.pipeline import trace_culture
from .cultures.result import Culture
from .cultures.settings import CultureSettings
from .errors import DeviceError, GpureconError, InputError, SettingsError
from .imaging.distance_field import render_field
from .io.config import load_settings
from .io.image_output import write_volume
from .io.images import read_volume
from .io.meshes import read_mesh, write_mesh
from .io.tables import read_table
from .io.tracings.swc import read_swc
from .morphometry.comparison import compare, signal_to_noise
from .morphometry.groups import GroupComparison, compare_groups
from .morphometry.measurement import Measurements, measure
from .morphometry.regions.atlas import Atlas
from .morphometry.regions.atlas_files import read_atlas
from .morphometry.regions.measurement import measure_regions
from .morphometry.regions.points import locate_points
from .morphometry.regions.result import Regions
from .network.checkpoint import load_network
from .network.custom import CustomNetwork
from .nuclei.pipeline import Nuclei, count_nuclei
from .nuclei.settings import NucleiSettings
from .plots.cultures import plot_culture
from .plots.labels import plot_tissue
from .plots.morphology import plot_measurements
from .plots.nuclei import plot_nuclei
from .plots.overlay import plot_tracing
from .plots.regions import plot_regions
from .runtime.progress import watch_progress
from .scenes.neurons.scene import generate_block
from .structures.forest import Forest
from .structures.mesh import Mesh
from .structures.volume import Volume
from .tissue.pipeline import segment
from .tissue.result import Tissue
from .tissue.settings import SegmentSettings
from .tracing.pipeline import trace, trace_field
from .tracing.prediction import predict, predict_to_file
from .tracing.settings import TraceSettings
from .training.api import train
from .training.settings import TrainSettings
from .version import __version__

__all__ = [
    "Atlas",
    "Culture",
    "CultureSettings",
    "CustomNetwork",
    "DeviceError",
    "Forest",
    "GpureconError",
    "GroupComparison",
    "InputError",
    "Measurements",
    "Mesh",
    "Nuclei",
    "NucleiSettings",
    "Regions",
    "SegmentSettings",
    "SettingsError",
    "Tissue",
    "TraceSettings",
    "TrainSettings",
    "Volume",
    "__version__",
    "compare",
    "compare_groups",
    "count_nuclei",
    "cultures",
    "generate_block",
    "kernels",
    "load_network",
    "load_settings",
    "locate_points",
    "measure",
    "measure_regions",
    "nuclei",
    "plot_culture",
    "plot_measurements",
    "plot_nuclei",
    "plot_regions",
    "plot_tissue",
    "plot_tracing",
    "predict",
    "predict_to_file",
    "proofreading",
    "read_atlas",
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
    "training",
    "watch_progress",
    "write_mesh",
    "write_volume",
]
