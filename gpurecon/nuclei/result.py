"""Segmented nuclei: their densities, and their files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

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
from gpurecon.structures.trees import Units
from gpurecon.structures.volume import Volume

__all__ = ["Nuclei"]


def image_names(in_blocks: bool) -> tuple[str, str]:
    """Return the file names of the label image and of the vessel mask."""
    suffix = "zarr" if in_blocks else "tif"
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
    def counted_volume(self) -> float:
        """The imaged volume within the frame, in ``units`` cubed."""
        return float(plane_counts(self.frame, self.imaged)[0].sum() * self.scale.prod())

    def describe_frame(self) -> str:
        """Say in words how many nuclei were counted, and in which volume."""
        spans = ", ".join(f"{a} {s}:{e}" for a, (s, e) in zip("zyx", self.frame, strict=True))
        volume = f"{self.counted_volume:,.0f} {'µm³' if self.units == 'um' else 'voxels'}"
        return f"{self.table['counted'].sum()} in the counting frame (voxels {spans}; {volume})"

    def retyped(self, types: Mapping[int, str]) -> Nuclei:
        """Return a copy in which the labels in ``types`` have those types."""
        unknown = set(types) - set(self.table["label"])
        if unknown:
            raise InputError(f"there is no nucleus {min(unknown)}; take labels from the table")
        changed = self.table["label"].map(dict(types)).astype(object).fillna(self.table["type"])
        return replace(self, table=self.table.assign(type=changed))

    def densities(self, *, bands: int = 5, axis: str = "z", regions: Any = None) -> pd.DataFrame:
        """Count the nuclei of each type, overall and in equal bands or the labels of ``regions``.

        ``density`` is per mm³, or per million voxels. Padding counts for no volume.
        """
        table = self.table[self.table["counted"]]
        if regions is None:
            place, voxels = bands_of(table, self.frame, bands, axis, self.imaged)
        else:
            centres = self.centres[self.table["counted"]].round().astype(int)
            # The frame counts by corners, so the centres fill one that lies a radius further on.
            lag = np.median(centres - table[CORNER], axis=0) if len(table) else np.zeros(3)
            lag = np.minimum(lag.astype(int), self.labels.shape - self.frame[:, 1])
            image = open_labels(regions, self.labels.shape, "regions")
            place, voxels = regions_of(centres, self.frame + lag[:, None], image, self.imaged)
        kind, per = "band" if regions is None else "region", 1e9 if self.units == "um" else 1e6
        parts = [("all", table, plane_counts(self.frame, self.imaged)[0].sum())]
        parts += [(f"{kind} {n}", table[place == n], count) for n, count in voxels.items()]
        rows = []
        for region, part, count in parts:
            for name in ("all", *sorted(set(self.table["type"]))):
                number = len(part) if name == "all" else (part["type"] == name).sum()
                volume = count * self.scale.prod()
                rows.append((region, name, number, volume, per * number / (volume or np.nan)))
        return pd.DataFrame(rows, columns=["region", "type", "count", "volume", "density"])

    def save(
        self, folder: PathLike, *, bands: int = 5, axis: str = "z", regions: Any = None
    ) -> None:
        """Write what ``gpurecon nuclei`` writes, the report included. See `densities`.

        The images are Zarr stores if block-wise work was asked for, and else TIFF files.
        """
        record = {**self.provenance, "regions": source_of(regions)}
        volume = self.volume or Volume(self.labels)
        labels, vessels = image_names(bool(record.get("block_size")))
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
            f"Densities per {'mm³' if self.units == 'um' else 'million voxels'}": with_units(
                counts, self.units
            ),
            "Nuclei": self.table,
        }
        output.save(files, "Nuclei", sections, record)
