"""Dendrites with their spines, and corrections to them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.errors import InputError
from gpurecon.graphs.traversal import rows_by_label
from gpurecon.io.atomic import PathLike
from gpurecon.io.meshes import write_mesh
from gpurecon.io.output_folder import OutputFolder
from gpurecon.plots.report import notebook_html
from gpurecon.plots.spines import plot_dendrite
from gpurecon.plots.units import with_units
from gpurecon.runtime.devices import Device
from gpurecon.spines.classifier import classify_spines
from gpurecon.spines.features import measure_spines
from gpurecon.structures.mesh import Mesh
from gpurecon.structures.volume import Volume

__all__ = ["Dendrite"]


@dataclass(frozen=True)
class Dendrite:
    """One or more dendrites with their spines, in µm. Edits give a new `Dendrite`.

    Attributes
    ----------
    surface
        The closed surface of all.
    shafts
        The (k, 3) centreline of each unbranched stretch.
    height
        How far each of the surface's vertices stands out from its shaft.
    spines
        The rows of each spine's vertices.
    tips
        (spines, 3) each spine's outer end in the plane, at the depth of its head's middle.
    volume
        The stack that it was found in, if any.
    """

    surface: Mesh
    shafts: Sequence[np.ndarray]
    height: np.ndarray
    spines: Sequence[np.ndarray]
    tips: np.ndarray
    provenance: dict[str, Any] = field(default_factory=dict)
    volume: Volume | None = None

    def __repr__(self) -> str:
        return f"Dendrite({len(self.spines)} spines on {self.length:.1f} µm)"

    def _repr_html_(self) -> str:
        return notebook_html(repr(self), plot_dendrite(self))

    @property
    def length(self) -> float:
        return float(
            sum(np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in self.shafts)
        )

    @property
    def density(self) -> float:
        """Spines for each µm of shaft."""
        return len(self.spines) / (self.length or 1)

    def meshes(self) -> list[Mesh]:
        """Each spine, closed by its foot."""
        spine = np.full(len(self.height), -1)
        for number, rows in enumerate(self.spines):
            spine[rows] = number
        faces = np.flatnonzero(self.surface.faces_within(spine))
        groups = rows_by_label(spine[self.surface.faces[faces, 0]])
        return [self.surface.select(faces[rows]).closed() for rows in groups]

    def table(
        self, *, device: Device = "auto", seed: int = 0, progress: bool = False
    ) -> pd.DataFrame:
        """For each spine a ``file`` name, its tip, its features, and the shipped model's class."""
        table = measure_spines(self.meshes(), device=device, seed=seed, progress=progress)
        table["file"] = [f"spines/spine_{number:04d}.ply" for number in range(len(table))]
        tips = self.tips
        if self.volume and self.provenance.get("units") == "voxel":
            tips = (tips - self.volume.offset("um")) / self.volume.full_voxel_size
        for place, axis in enumerate("zyx"):
            table.insert(1 + place, axis, tips[:, place])
        table.insert(4, "class", classify_spines(table.fillna(0))["class"])
        table.attrs["units"] = self.provenance.get("units", "um")
        return table

    def save(
        self, folder: PathLike, *, table: pd.DataFrame | None = None, progress: bool = False
    ) -> pd.DataFrame:
        """Write what ``gpurecon spines extract`` writes, and return the table of spines.

        An edited ``table``, with one row a spine, is saved in place of a new one.
        """
        record = self.provenance
        if table is None:
            options = {name: record[name] for name in ("device", "seed") if name in record}
            table = self.table(progress=progress, **options)
        meshes = {
            "surface.ply": self.surface,
            **dict(zip(table["file"], self.meshes(), strict=True)),
        }
        files = {name: partial(write_mesh, mesh=mesh) for name, mesh in meshes.items()}
        summary = {
            "spines": len(table),
            "shaft_length_um": self.length,
            "spines_per_um": self.density,
        }
        sections = {
            "Summary": summary,
            "Dendrites": plot_dendrite(self, self.volume, channel=record.get("channel")),
            "Spines": with_units(table.loc[:, :"head_width"], "um", positions=record.get("units")),
        }
        output = OutputFolder(folder, "spines", [record.get("input")], ["spines/spine_*.ply"])
        output.save({**files, "spines.csv": table}, "Dendritic spines", sections, record | summary)
        return table

    def keep(self, numbers: Iterable[int]) -> Dendrite:
        """With only these spines, counted from 0."""
        rows = list(dict.fromkeys(numbers))
        return replace(self, spines=[self.spines[n] for n in rows], tips=self.tips[rows])

    def drop(self, numbers: Iterable[int]) -> Dendrite:
        """Without these spines."""
        gone = {range(len(self.spines))[number] for number in numbers}
        return self.keep(n for n in range(len(self.spines)) if n not in gone)

    def recut(self, number: int, rings: int) -> Dendrite:
        """With one spine's cut moved towards the shaft by rings of vertices; away if negative."""
        inside, taken = np.zeros((2, len(self.height)), bool)
        inside[self.spines[number]] = taken[np.concatenate(self.spines)] = True
        taken &= ~inside
        for _ in range(abs(rings)):
            border = self.surface.edges[inside[self.surface.edges].sum(1) == 1]
            inside[border] = (rings > 0) & ~taken[border]
        faces = self.surface.faces[inside[self.surface.faces].all(1)]
        if not len(faces):
            raise InputError(f"{-rings} rings would leave nothing of spine {number}; drop it")
        spines = list(self.spines)
        spines[number] = np.unique(faces)
        return replace(self, spines=spines)
