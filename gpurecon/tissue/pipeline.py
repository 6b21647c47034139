"""SENPAI in one call."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.errors import SettingsError
from gpurecon.graphs.traversal import best_rows, component_labels
from gpurecon.io.atomic import PathLike
from gpurecon.io.config import load_settings
from gpurecon.io.images import open_volume, source_of
from gpurecon.io.output_folder import KEEP, OutputFolder
from gpurecon.io.points import Markers
from gpurecon.morphometry.segments import Segments
from gpurecon.morphometry.summary import Summariser
from gpurecon.plots.labels import plot_tissue
from gpurecon.plots.overlay import plot_tracing
from gpurecon.plots.report import notebook_html
from gpurecon.runtime.devices import Device, resolve_device
from gpurecon.runtime.provenance import provenance
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE, Units
from gpurecon.structures.volume import LazyArray, Volume
from gpurecon.tissue.markers import find_cores, find_somas, place_markers, read_markers
from gpurecon.tissue.parcellation import bridge_pieces, merge_basins, watershed
from gpurecon.tissue.segmentation import Segmentation, segment_mask
from gpurecon.tissue.settings import SegmentSettings
from gpurecon.tissue.trees import neuron_trees

__all__ = ["Tissue", "segment"]

logger = logging.getLogger(__name__)

_MOST_UNOWNED = 0.1  # of the mask; specks and passing fibres are usually less


@dataclass(frozen=True)
class Tissue:
    """The neurons of a stack.

    Attributes
    ----------
    segmentation
        The mask. Pass it to `segment` as ``mask`` to try other markers.
    neuron : (n,)
        The neuron of each of the mask's voxels; 0 for a piece that is far from all.
    forest
        The neurons' trees, in the order of ``table``.
    table
        One row a neuron: its root, volume, surface area and morphometry.
    volume
        The image that was segmented.
    """

    segmentation: Segmentation
    neuron: np.ndarray
    forest: Forest
    table: pd.DataFrame
    volume: Volume | None = None

    def __repr__(self) -> str:
        return f"Tissue({len(self.table)} neurons)"

    def _repr_html_(self) -> str:
        return notebook_html(repr(self), plot_tracing(self.forest), self.table)

    @property
    def mask(self) -> LazyArray:
        """(z, y, x) booleans, made when indexed; ``numpy.asarray`` makes all."""
        return self.segmentation.mask

    @property
    def labels(self) -> LazyArray:
        """(z, y, x) uint32 neuron numbers, likewise."""
        return self.segmentation.voxels.as_array(self.neuron.astype(np.uint32))

    def save(self, folder: PathLike, *, labels: Any = None) -> None:
        """Write what ``gpurecon segment`` writes, with edited ``labels`` if they are given."""
        record, volume = self.forest.provenance, self.volume or Volume(self.mask)
        output = OutputFolder(folder, "segment", map(record.get, ("input", "somas", "mask")))
        files = {
            "mask.tif": KEEP
            if output.reuses("mask.tif", record.get("mask"))
            else volume.like(self.mask),
            "neurons.tif": volume.like(self.labels if labels is None else labels),
            "neurons.swc": self.forest,
            "neurons.csv": self.table,
        }
        sections = {
            "Segmentation": plot_tissue(
                self, volume, channel=record["channel"] if self.volume else 0
            ),
            "Neurons": self.table,
            "Classes": self.segmentation.class_table(),
        }
        output.save(files, "Neurons in tissue", sections, record)


def segment(
    image: Any,
    *,
    somas: Any = None,
    cores: bool = False,
    mask: Any = None,
    polarity: str = "auto",
    settings: SegmentSettings | PathLike | None = None,
    channel: int | None = None,
    voxel_size: Sequence[float] | None = None,
    units: Units | None = None,
    device: Device = "auto",
    seed: int = 0,
    progress: bool = False,
) -> Tissue:
    """Segment the neurons in a stack by SENPAI, separate them, and make a tree of each.

    Parameters
    ----------
    image
        A file, a `Volume`, or a (z, y, x) or (c, z, y, x) array or tensor.
    somas
        A label image, a table of points or the path of either; or rows of z, y, x in voxels.
        Points may have a fourth column, ``neuron``: a further point with a neuron's number claims
        a branch for it. In a `Forest` or an SWC file, each tree marks one neuron along all its
        cable. By default the somas are found; if there are none, ``cores`` applies.
    cores
        Take each large piece of the mask as a neuron, and give it the small ones nearby.
    mask
        An earlier result's `Tissue.segmentation`, or a mask image, to skip the segmentation.
    settings
        A `SegmentSettings`, a preset's name, or a TOML file.
    channel, polarity, voxel_size, units, device, seed, progress
        As for `trace`.

    Returns
    -------
    A `Tissue`.

    References
    ----------
    Cauzzo et al. 2024, Nature Communications.

    Examples
    --------
    >>> image = np.zeros((20, 40, 60), np.uint8)
    >>> image[8:13, 8:13] = image[8:13, 28:33] = 200
    >>> segment(image).table["neuron"].tolist()
    [1, 2]
    """
    volume, chosen = open_volume(image, voxel_size), load_settings(SegmentSettings, settings)
    if cores and somas is not None:
        raise SettingsError("`cores` and `somas` are two ways to mark neurons; give one")
    units, device = volume.output_units(units), resolve_device(device, like=volume.data)
    markers = None if somas is None else read_markers(somas, volume)
    found = mask
    if not isinstance(found, Segmentation):
        options: dict[str, Any] = {
            "channel": channel,
            "polarity": polarity,
            "device": device,
            "seed": seed,
        }
        found = segment_mask(volume, mask=mask, settings=chosen, progress=progress, **options)
    if not len(found.voxels):
        logger.warning("%s: nothing stands out from the background", volume.name)
    spacing = np.array([1 / volume.flatness, 1, 1])
    neuron, forest, owner = _separate(found, markers, cores, spacing, chosen)
    details = {
        "channel": channel or 0,
        "polarity": polarity,
        "cores": cores,
        "somas": source_of(somas),
        "mask": source_of(mask),
    }
    record = provenance(volume.source, device, chosen, seed=seed, **details)
    size = volume.full_voxel_size
    forest = replace(
        forest,
        points=forest.points / spacing,
        units="voxel",
        voxel_size=size,
        provenance=record,
        origin=volume.origin,
    )
    forest = forest.in_units(units)
    table = _measure(found, neuron, forest, owner, size if size and units == "um" else (1, 1, 1))
    table.attrs["units"] = units  # a selection of its columns keeps this
    if len(table) and (share := np.mean(neuron == 0)) > _MOST_UNOWNED:
        logger.warning(
            "%s: %.0f%% of the mask belongs to no neuron; if somas were missed, give `somas`",
            volume.name,
            100 * share,
        )
    return Tissue(found, neuron, forest, table, volume)


def _separate(
    found: Segmentation,
    markers: Markers | None,
    cores: bool,
    spacing: np.ndarray,
    settings: SegmentSettings,
) -> tuple[np.ndarray, Forest, np.ndarray]:
    """The neuron of each voxel, the trees, and the neuron of each node."""
    voxels = found.voxels
    if not len(voxels):
        return np.zeros(0, np.int64), Forest.empty(), np.zeros(0, np.int64)
    points, depths = voxels.points * spacing, voxels.depths(spacing.tolist())
    piece = component_labels(len(voxels), voxels.edges)
    sources, numbers, is_soma = _sources(found, markers, cores, depths, piece, spacing, settings)
    if not len(sources):
        return np.zeros(len(voxels), np.int64), Forest.empty(), np.zeros(0, np.int64)
    edges = np.concatenate(
        [voxels.edges, bridge_pieces(points, piece, sources, settings.max_gap_vox)]
    )
    # Depth keeps the way in the middle of a neurite where the image is saturated.
    strength = np.maximum(found.brightness / found.brightness.max(), 1e-3) * depths / (depths + 1)
    parcellate = merge_basins if settings.parcellation == "basins" else watershed
    neuron = parcellate(edges, strength, sources, numbers)

    rows = np.flatnonzero(neuron)
    edges = edges[(np.diff(neuron[edges], axis=1)[:, 0] == 0) & (neuron[edges[:, 0]] > 0)]
    edges, sources = (np.cumsum(neuron > 0) - 1)[edges], np.searchsorted(rows, sources)
    roots = sources[best_rows(component_labels(len(rows), edges)[sources], -depths[rows[sources]])]
    forest, nodes = neuron_trees(
        points[rows], edges, strength[rows], depths[rows], roots, settings.min_branch_vox
    )
    somas, owner = forest.roots, neuron[rows[nodes]]
    if markers is not None and markers.somas is not None:  # a tracing marks more than its soma
        somas = somas[best_rows(owner[somas], -forest.radii[somas])]
        somas = somas[np.isin(owner[somas], markers.somas)]
    if is_soma:
        forest.types[somas] = SOMA_TYPE
    order = np.argsort(owner, kind="stable")
    return neuron, forest.select(order), owner[order]


def _sources(
    found: Segmentation,
    markers: Markers | None,
    cores: bool,
    depths: np.ndarray,
    piece: np.ndarray,
    spacing: np.ndarray,
    settings: SegmentSettings,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The voxels to flood from, their neurons' numbers, and whether they are somas."""
    if markers is not None:
        return *place_markers(markers, found.voxels, settings.max_gap_vox), True
    rows = np.zeros(0, np.int64) if cores else find_somas(found.voxels, depths, spacing)
    is_soma = len(rows) > 0
    if not cores:
        logger.info("found %d somas%s", len(rows), "" if is_soma else "; taking the large pieces")
    if not is_soma:
        rows = find_cores(piece, depths, settings.core_share)
    return rows, np.arange(len(rows)) + 1, is_soma


def _measure(
    found: Segmentation,
    neuron: np.ndarray,
    forest: Forest,
    owner: np.ndarray,
    size: Sequence[float],
) -> pd.DataFrame:
    numbers, segments = np.unique(owner), Segments.of(forest)
    group = np.where(neuron > 0, np.searchsorted(numbers, neuron) + 1, 0)
    volumes = np.bincount(group, minlength=len(numbers) + 1)[1:] * np.prod(size)
    areas = found.voxels.surface_areas(group, size)[1:]
    roots = forest.roots[best_rows(owner[forest.roots], -forest.radii[forest.roots])]
    branching = Summariser(segments)(np.searchsorted(numbers, owner[segments.nodes]), len(numbers))
    del branching["surface"], branching["volume"]  # the voxels know better than the trees
    return pd.DataFrame(
        {
            "neuron": numbers,
            **dict(zip("zyx", forest.points[roots].T, strict=True)),
            "volume": volumes,
            "surface_area": areas,
            "area_volume_ratio": areas / volumes,
            **branching,
            "units": forest.units,
        }
    )
