"""Dendrites with their spines, and corrections to them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from gpurecon.errors import InputError
from gpurecon.graphs.traversal import rows_by_label
from gpurecon.io.atomic import PathLike
from gpurecon.io.meshes import write_mesh
from gpurecon.io.output_folder import OutputFolder
from gpurecon.plots.report import notebook_html
from gpurecon.plots.spines import plot_dendrite
from gpurecon.plots.units import with_units
from gpurecon.runtime.devices import Device
from gpurecon.spines.classes.classifier import classify_spines
from gpurecon.spines.detection.shaft import arc_lengths
from gpurecon.spines.shapes.columns import CHORDS
from gpurecon.spines.shapes.features import measure_spines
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
    head_volumes
        (spines,) in µm³, from the heads' integrated intensity; None for a surface.
    resolved_width
        A neck or head that measures less is narrower than the microscope resolves.
    """

    surface: Mesh
    shafts: Sequence[np.ndarray]
    height: np.ndarray
    spines: Sequence[np.ndarray]
    tips: np.ndarray
    provenance: dict[str, Any] = field(default_factory=dict)
    volume: Volume | None = None
    head_volumes: np.ndarray | None = None
    resolved_width: float = math.nan

    @classmethod
    def without_spines(cls, surface: Mesh) -> Dendrite:
        return cls(surface, [], np.zeros(len(surface.vertices)), [], np.zeros((0, 3)))

    def __repr__(self) -> str:
        return f"Dendrite({len(self.spines)} spines on {self.length:.1f} µm)"

    def _repr_html_(self) -> str:
        return notebook_html(repr(self), plot_dendrite(self))

    @property
    def length(self) -> float:
        return float(sum(arc_lengths(line)[-1] for line in self.shafts))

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
        return [self._closed(faces[rows]) for rows in groups]

    def _closed(self, faces: np.ndarray) -> Mesh:
        """Of several holes, the lowest is the foot. The others are where it touched a neighbour."""
        mesh, height = (
            self.surface.select(faces).closed(),
            self.height[np.unique(self.surface.faces[faces])],
        )
        caps = mesh.faces[len(faces) :]
        if not len(caps):
            return mesh
        return replace(mesh, foot=mesh.faces[:, 2] == caps[height[caps[:, 0]].argmin(), 2])

    def places(self) -> pd.DataFrame:
        """For each spine its ``dendrite``, a row of ``shafts``, and its ``distance`` along that."""
        if not len(self.spines):
            return pd.DataFrame({"dendrite": np.zeros(0, int), "distance": np.zeros(0)})
        lowest = (
            rows[self.height[rows] <= np.quantile(self.height[rows], 0.1)] for rows in self.spines
        )
        feet = [self.surface.vertices[rows].mean(0) for rows in lowest]
        node = KDTree(np.concatenate(self.shafts)).query(feet)[1]
        shaft = np.repeat(np.arange(len(self.shafts)), [len(line) for line in self.shafts])
        distance = np.concatenate([arc_lengths(line) for line in self.shafts])
        return pd.DataFrame({"dendrite": shaft[node], "distance": distance[node]})

    def densities(self) -> pd.DataFrame:
        """For each dendrite its ``length``, ``spines``, ``density`` per µm, and where it starts."""
        lengths = np.array([arc_lengths(line)[-1] for line in self.shafts])
        counts = np.bincount(self.places()["dendrite"], minlength=len(lengths))
        starts = self._in_units(np.array([line[0] for line in self.shafts]).reshape(-1, 3))
        columns = {"dendrite": np.arange(len(lengths)), **dict(zip("zyx", starts.T, strict=True))}
        return pd.DataFrame(
            {**columns, "length": lengths, "spines": counts, "density": counts / lengths}
        )

    def _in_units(self, points: np.ndarray) -> np.ndarray:
        if self.volume and self.provenance.get("units") == "voxel":
            return (points - self.volume.offset("um")) / self.volume.full_voxel_size
        return points

    def table(
        self, *, device: Device = "auto", seed: int = 0, progress: bool = False
    ) -> pd.DataFrame:
        """For each spine a ``file`` name, its tip, class, features, place and head volume.

        ``neck_resolved`` and ``head_resolved`` are false for widths that are mostly blur.
        """
        table = measure_spines(self.meshes(), device=device, seed=seed, progress=progress)
        table["file"] = [f"spines/spine_{number:04d}.ply" for number in range(len(table))]
        tips = self._in_units(self.tips)
        for place, axis in enumerate("zyx"):
            table.insert(1 + place, axis, tips[:, place])
        table.insert(4, "class", classify_spines(table.fillna(0))["class"])
        more: dict[str, Any] = {
            "head_volume": math.nan if self.head_volumes is None else self.head_volumes
        }
        for part in ("neck", "head"):
            is_resolved = (table[f"{part}_width"] >= self.resolved_width).astype("boolean")
            is_unknown = np.full(len(table), math.isnan(self.resolved_width))
            more[f"{part}_resolved"] = is_resolved.mask(is_unknown)
        for name, column in {**more, **self.places()}.items():
            table.insert(len(table.columns) - len(CHORDS), name, column)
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
        if not math.isnan(self.resolved_width):
            summary["least_resolved_width_um"] = self.resolved_width
        densities, without_chords = (
            self.densities(),
            table.drop(columns=list(CHORDS), errors="ignore"),
        )
        sections = {
            "Summary": summary,
            "Dendrites": plot_dendrite(self, self.volume, channel=record.get("channel")),
            "Spines per µm": with_units(densities, "um", positions=record.get("units")),
            "Spines": with_units(without_chords, "um", positions=record.get("units")),
        }
        inputs = record.get("input"), record.get("checkpoint")
        output = OutputFolder(folder, "spines", inputs, ["spines/spine_*.ply"])
        tables = {"spines.csv": table, "dendrites.csv": densities}
        output.save(files | tables, "Dendritic spines", sections, record | summary)
        return table

    def keep(self, numbers: Iterable[int]) -> Dendrite:
        """With only these spines, counted from 0."""
        rows = list(dict.fromkeys(numbers))
        volumes = None if self.head_volumes is None else self.head_volumes[rows]
        spines = [self.spines[n] for n in rows]
        return replace(self, spines=spines, tips=self.tips[rows], head_volumes=volumes)

    def moved(self, offset: np.ndarray) -> Dendrite:
        """By (z, y, x) in µm."""
        surface = replace(self.surface, vertices=self.surface.vertices + offset)
        shafts = [line + offset for line in self.shafts]
        return replace(self, surface=surface, shafts=shafts, tips=self.tips + offset)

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
