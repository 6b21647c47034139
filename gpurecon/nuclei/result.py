"""Segmented nuclei: their densities, and their files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.blocks.stored import is_too_sparse_for_tiff
from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike
from gpurecon.io.images import source_of
from gpurecon.io.output_folder import KEEP, OutputFolder
from gpurecon.nuclei.counting import bands_of, plane_counts, regions_of
from gpurecon.nuclei.labels import open_labels
from gpurecon.nuclei.measuring import CORNER
from gpurecon.plots.nuclei import plot_nuclei
from gpurecon.plots.report import notebook_html
from gpurecon.plots.units import with_units
from gpurecon.structures.boxes import Box
from gpurecon.structures.trees import Units
from gpurecon.structures.volume import LazyArray, Volume

__all__ = ["Nuclei"]


def image_names(in_blocks: bool, image: Any = None) -> tuple[str, str]:
    """Return the file names of the label image and of the vessel mask that ``image`` gives."""
    is_store = in_blocks or (image is not None and is_too_sparse_for_tiff(image))
    suffix = "zarr" if is_store else "tif"
    return f"labels.{suffix}", f"vessels.{suffix}"


@dataclass(frozen=True)
class Nuclei:
    """Segmented nuclei.

    Attributes
    ----------
    labels, vessels
        (z, y, x) arrays that are made where they are indexed; ``numpy.asarray`` makes all.
        ``vessels`` is None without a vessel channel.
    table
        One row a nucleus, in ``units``.
    frame
        The counting frame: start and stop in voxels along z, y and x.
    scale
        A voxel's sides in ``units``.
    volume
        The image that was segmented.
    imaged
        (z, y, x) booleans that are false in padding; None if there is none.
    unresolved
        (z, y, x) booleans that mark tissue which is as bright as nuclei, but in which none were
        found; None if there is none. Densities leave it out.
    """

    labels: Any
    vessels: Any
    table: pd.DataFrame
    frame: np.ndarray
    units: Units
    scale: np.ndarray
    provenance: dict[str, Any]
    volume: Volume | None = None
    imaged: Any = None
    unresolved: Any = None

    def __repr__(self) -> str:
        return f"Nuclei({len(self.table)} found, {self.table['counted'].sum()} counted)"

    def _repr_html_(self) -> str:
        return notebook_html(
            repr(self), plot_nuclei(self), self.densities().query("region == 'all'")
        )

    @property
    def centres(self) -> np.ndarray:
        """The (n, 3) centroids, in voxels."""
        offset = self.volume.offset(self.units) if self.volume else 0
        return np.asarray((self.table[["z", "y", "x"]].to_numpy(float) - offset) / self.scale)

    @property
    def is_plane(self) -> bool:
        """Whether the image is a single plane, so that areas take the place of volumes."""
        return bool(self.labels.shape[0] == 1)

    @property
    def counted_volume(self) -> float:
        """The frame's volume, or area in a plane, less padding and unresolved tissue."""
        return float(self._counted_voxels * self._voxel_volume)

    @property
    def _voxel_volume(self) -> float:
        return float(self.scale[1:].prod() if self.is_plane else self.scale.prod())

    @cached_property
    def _counted_voxels(self) -> int:
        return int(plane_counts(self.frame, self._countable)[0].sum())

    @property
    def _countable(self) -> Any:
        """(z, y, x) booleans for where nuclei could be found; None if that is everywhere."""
        if self.unresolved is None:
            return self.imaged
        read = partial(_read_countable, self.imaged, self.unresolved)
        occupancy = getattr(self.unresolved, "occupancy", None)  # which `imaged` shares
        return LazyArray(self.labels.shape, np.dtype(bool), read, occupancy)

    @property
    def _unit_names(self) -> tuple[str, str]:
        """The unit of `counted_volume`, and the amount of tissue that a density refers to."""
        if self.units == "um":
            return ("µm²", "mm²") if self.is_plane else ("µm³", "mm³")
        return ("pixels", "million pixels") if self.is_plane else ("voxels", "million voxels")

    def describe_frame(self) -> str:
        """Say in words how many nuclei were counted, and in which volume."""
        spans = [f"{a} {start}:{stop}" for a, (start, stop) in zip("zyx", self.frame, strict=True)]
        box = f"pixels {', '.join(spans[1:])}" if self.is_plane else f"voxels {', '.join(spans)}"
        size = f"{self.counted_volume:,.0f} {self._unit_names[0]}"
        return f"{self.table['counted'].sum()} in the counting frame ({box}; {size})"

    def describe_unresolved(self) -> str:
        """Say in words how much of the counting frame is unresolved tissue."""
        imaged_voxels = plane_counts(self.frame, self.imaged)[0].sum()
        share = 1 - self._counted_voxels / max(imaged_voxels, 1)
        return (
            f"some tissue is as bright as nuclei but yields none ({share:.1%} of the counting "
            "frame); it is outlined in red in the report, and left out of densities"
        )

    def retyped(self, types: Mapping[int, str]) -> Nuclei:
        """Return a copy in which the labels in ``types`` have those types."""
        unknown = set(types) - set(self.table["label"])
        if unknown:
            raise InputError(f"there is no nucleus {min(unknown)}; take labels from the table")
        changed = self.table["label"].map(dict(types)).astype(object).fillna(self.table["type"])
        return replace(self, table=self.table.assign(type=changed))

    def densities(self, *, bands: int = 5, axis: str = "z", regions: Any = None) -> pd.DataFrame:
        """Count the nuclei of each type, overall and in equal bands or the labels of ``regions``.

        Each combination of the named markers gets rows too. ``density`` is per mm³, or per million
        voxels. Padding and unresolved tissue add no volume. A plane has an ``area`` and a density
        per mm², and its bands lie along y unless ``axis`` is x.
        """
        table = self.table[self.table["counted"]]
        if regions is None:
            axis = "y" if self.is_plane and axis == "z" else axis
            place, voxels = bands_of(table, self.frame, bands, axis, self._countable)
        else:
            centres = self.centres[self.table["counted"]].round().astype(int)
            # The frame counts by corners, so the centres fill one that lies a radius further on.
            lag = np.median(centres - table[CORNER], axis=0) if len(table) else np.zeros(3)
            lag = np.minimum(lag.astype(int), self.labels.shape - self.frame[:, 1])
            image = open_labels(regions, self.labels.shape, "regions")
            place, voxels = regions_of(centres, self.frame + lag[:, None], image, self._countable)
        kind = "band" if regions is None else "region"
        parts = [("all", table, self._counted_voxels)]
        parts += [(f"{kind} {n}", table[place == n], count) for n, count in voxels.items()]
        column_of_group = {
            name: column
            for column in ("type", "combination")
            for name in sorted(set(self.table.get(column, ())))
        }
        for name in set(self.table["type"]):  # a type may have been corrected since
            column_of_group[name] = "type"
        per = 1e9 if self.units == "um" and not self.is_plane else 1e6
        rows = []
        for region, part, voxel_count in parts:
            size = voxel_count * self._voxel_volume
            counts = {name: (part[c] == name).sum() for name, c in column_of_group.items()}
            for name, count in {"all": len(part), **counts}.items():
                rows.append((region, name, count, size, per * count / (size or np.nan)))
        size_name = "area" if self.is_plane else "volume"
        return pd.DataFrame(rows, columns=["region", "type", "count", size_name, "density"])

    def save(
        self, folder: PathLike, *, bands: int = 5, axis: str = "z", regions: Any = None
    ) -> None:
        """Write what ``gpurecon nuclei`` writes, the report included. See `densities`.

        The images are Zarr stores if block-wise work was asked for or the input is a huge sparse
        store, and else TIFF files.
        """
        record = {**self.provenance, "regions": source_of(regions)}
        volume = self.volume or Volume(self.labels)
        labels, vessels = image_names(bool(record.get("block_size")), volume.data)
        inputs = map(record.get, ("input", "labels", "regions", "checkpoint"))
        output = OutputFolder(folder, "nuclei", inputs, ["vessels.tif"])
        counts = self.densities(bands=bands, axis=axis, regions=regions)
        files = {
            labels: KEEP
            if output.reuses(labels, record.get("labels"))
            else volume.like(self.labels),
            **({} if self.vessels is None else {vessels: volume.like(self.vessels)}),
            "nuclei.csv": self.table,
            "densities.csv": counts,
        }
        sections = {
            "Outlines": plot_nuclei(self, self.volume),
            "Counted": f"Of {len(self.table)} nuclei, {self.describe_frame()}.",
            **(
                {}
                if self.unresolved is None
                else {"Warning": f"Here {self.describe_unresolved()}."}
            ),
            f"Densities per {self._unit_names[1]}": with_units(counts, self.units),
            "Nuclei": self.table,
        }
        output.save(files, "Nuclei", sections, record)


def _read_countable(imaged: Any, unresolved: Any, box: Box) -> np.ndarray:
    return np.asarray(~unresolved[box] if imaged is None else imaged[box] & ~unresolved[box])
