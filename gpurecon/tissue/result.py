"""What `segment` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.blocks.stored import is_too_sparse_for_tiff
from gpurecon.graphs.groups import best_rows
from gpurecon.io.atomic import PathLike
from gpurecon.io.output_folder import KEEP, OutputFolder
from gpurecon.io.tracings.standardise import with_stems_of_two_nodes
from gpurecon.morphometry.segments import Segments
from gpurecon.morphometry.summary import Summariser
from gpurecon.plots.labels import plot_tissue
from gpurecon.plots.overlay import LARGEST_PROJECTED, plot_tracing
from gpurecon.plots.report import notebook_html
from gpurecon.structures.boxes import box_shape, is_within
from gpurecon.structures.forest import Forest
from gpurecon.structures.volume import LazyArray, Volume
from gpurecon.structures.voxels import Voxels
from gpurecon.tissue.segmentation import Segmentation

__all__ = ["Tissue"]

_PICTURED_REACH_VOX = (64, 768, 768)  # from the middle of a picture's part of a huge stack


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
        """The (z, y, x) boolean mask, computed when it is indexed or given to ``numpy.asarray``."""
        return self.segmentation.mask

    @property
    def labels(self) -> LazyArray:
        """The (z, y, x) uint32 neuron numbers, computed on demand like `mask`."""
        return self.segmentation.painted(self.neuron.astype(np.uint32))

    def save(self, folder: PathLike, *, labels: Any = None) -> None:
        """Write what ``gpurecon segment`` writes, with edited ``labels`` if they are given."""
        record = self.forest.provenance
        volume = self.volume or Volume(self.mask)
        output = OutputFolder(folder, "segment", map(record.get, ("input", "somas", "mask")))
        mask_name, labels_name = image_names(volume.data)
        mask_is_input = output.reuses(mask_name, record.get("mask"))
        files = {
            mask_name: KEEP if mask_is_input else volume.like(self.mask),
            labels_name: volume.like(self.labels if labels is None else labels),
            "neurons.swc": with_stems_of_two_nodes(self.forest),
            "neurons.csv": self.table,
        }
        channel = record["channel"] if self.volume else 0
        sections = {
            **self._pictured(volume, channel),
            "Neurons": self.table,
            "Classes": self.segmentation.class_table(),
        }
        output.save(files, "Neurons in tissue", sections, record)

    def _pictured(self, volume: Volume, channel: int) -> dict[str, Any]:
        """Return the report's picture by its title. Of a huge stack it shows a part of the mask."""
        if math.prod(volume.shape) <= LARGEST_PROJECTED:
            return {"Segmentation": plot_tissue(self, volume, channel=channel)}
        whole = self.segmentation
        if not len(whole.voxels):
            return {}
        points = whole.voxels.points
        is_near = (np.abs(points - points[len(points) // 2]) < _PICTURED_REACH_VOX).all(1)
        corner, last = points[is_near].min(0), points[is_near].max(0)
        box = tuple(map(slice, corner.tolist(), (last + 1).tolist()))
        keys = np.ravel_multi_index(tuple((points[is_near] - corner).T), box_shape(box))
        segmentation = Segmentation(
            Voxels(box_shape(box), keys),
            whole.brightness[is_near],
            whole.voxel_class[is_near],
            whole.classes,
        )
        forest = self.forest.in_units("voxel")
        forest = forest.select(is_within(forest.points, box))
        forest = replace(forest, points=forest.points - corner)
        table = self.table[self.table["neuron"].isin(np.unique(self.neuron[is_near]))]
        part = Tissue(segmentation, self.neuron[is_near], forest, table)
        spans = ", ".join(
            f"{a} {span.start}:{span.stop}" for a, span in zip("zyx", box, strict=True)
        )
        return {f"Segmentation of {spans}": plot_tissue(part, volume.channel(channel)[box])}


def image_names(image: Any) -> tuple[str, str]:
    """Return the file names of the mask and of the neurons' labels that ``image`` gives."""
    suffix = "zarr" if is_too_sparse_for_tiff(image) else "tif"
    return f"mask.{suffix}", f"neurons.{suffix}"


def neuron_table(
    voxels: Voxels, voxel_neuron: np.ndarray, forest: Forest, node_neuron: np.ndarray
) -> pd.DataFrame:
    """Return one row for each neuron: its root, volume, surface area and morphometry.

    All are in the forest's units.
    """
    voxel_size = forest.voxel_size if forest.voxel_size and forest.units == "um" else (1, 1, 1)
    numbers = np.unique(node_neuron)
    # The user's numbers may have gaps. These labels count the neurons from 1 without any.
    label = np.where(voxel_neuron > 0, np.searchsorted(numbers, voxel_neuron) + 1, 0)
    volumes = np.bincount(label, minlength=len(numbers) + 1)[1:] * np.prod(voxel_size)
    areas = voxels.surface_areas(label, voxel_size)[1:]
    thickest_roots = forest.roots[best_rows(node_neuron[forest.roots], -forest.radii[forest.roots])]

    segments = Segments.of(forest)
    table_row = np.searchsorted(numbers, node_neuron[segments.nodes])
    morphometry = Summariser(segments)(table_row, len(numbers))
    del morphometry["surface"], morphometry["volume"]  # those of the voxels are more accurate
    table = pd.DataFrame(
        {
            "neuron": numbers,
            **dict(zip("zyx", forest.points[thickest_roots].T, strict=True)),
            "volume": volumes,
            "surface_area": areas,
            "area_volume_ratio": areas / volumes,
            **morphometry,
            "units": forest.units,
        }
    )
    table.attrs["units"] = forest.units  # unlike the column, this survives a selection of columns
    return table
