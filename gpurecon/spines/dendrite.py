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
from gpurecon.graphs.groups import rows_by_label
from gpurecon.io.atomic import PathLike
from gpurecon.io.meshes import write_mesh
from gpurecon.io.output_folder import OutputFolder
from gpurecon.plots.overlay import LARGEST_PROJECTED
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
        The closed surface around all shafts and spines.
    shafts
        The (k, 3) centreline of each unbranched stretch.
    height
        How far each of the surface's vertices stands out from its shaft.
    spines
        For each spine, the rows of its vertices in the surface.
    tips : (spines, 3)
        Each spine's outer end in the plane, at the depth of its head's middle.
    volume
        The stack that it was found in, if any.
    head_volumes : (spines,)
        In µm³, from the heads' integrated intensity. It is None if the input was a surface.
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
        """Return the result for a surface in which no shaft was found."""
        return cls(surface, [], np.zeros(len(surface.vertices)), [], np.zeros((0, 3)))

    @classmethod
    def joined(cls, parts: Sequence[Dendrite]) -> Dendrite:
        """Return one result of several that were found in separate parts of a stack."""
        if len(parts) == 1:
            return parts[0]
        parts = [cls.without_spines(Mesh(np.zeros((0, 3)), np.zeros((0, 3), np.int64))), *parts]
        meshes = [part.surface for part in parts]
        first_vertices = np.cumsum([0, *(len(mesh.vertices) for mesh in meshes[:-1])])
        tied = np.concatenate(
            [np.zeros(len(m.faces), bool) if m.tied is None else m.tied for m in meshes]
        )
        surface = Mesh(
            np.concatenate([mesh.vertices for mesh in meshes]),
            np.concatenate(
                [m.faces + first for m, first in zip(meshes, first_vertices, strict=True)]
            ),
            tied=tied if tied.any() else None,
        )
        volumes = [part.head_volumes for part in parts if part.head_volumes is not None]
        return cls(
            surface,
            shafts=[line for part in parts for line in part.shafts],
            height=np.concatenate([part.height for part in parts]),
            spines=[
                rows + first
                for part, first in zip(parts, first_vertices, strict=True)
                for rows in part.spines
            ],
            tips=np.concatenate([part.tips for part in parts]),
            head_volumes=np.concatenate(volumes) if volumes else None,
            resolved_width=float(np.fmax.reduce([part.resolved_width for part in parts])),
        )

    def __repr__(self) -> str:
        return f"Dendrite({len(self.spines)} spines on {self.length:.1f} µm)"

    def _repr_html_(self) -> str:
        return notebook_html(repr(self), plot_dendrite(self))

    @property
    def length(self) -> float:
        """The total length of the shafts, in µm."""
        return float(sum(arc_lengths(line)[-1] for line in self.shafts))

    @property
    def density(self) -> float:
        """The number of spines per µm of shaft."""
        return len(self.spines) / (self.length or 1)

    def meshes(self) -> list[Mesh]:
        """Return a mesh of each spine, closed by its foot: the cap over its cut."""
        vertex_spine = np.full(len(self.height), -1)
        for number, rows in enumerate(self.spines):
            vertex_spine[rows] = number
        faces = np.flatnonzero(self.surface.faces_within(vertex_spine))
        face_spine = vertex_spine[self.surface.faces[faces, 0]]
        return [self._closed_mesh(faces[rows]) for rows in rows_by_label(face_spine)]

    def _closed_mesh(self, faces: np.ndarray) -> Mesh:
        """Cap the holes in a spine's faces, and mark the lowest cap as its foot.

        Any other hole is where the spine touched a neighbour.
        """
        mesh = self.surface.select(faces).closed()
        caps = mesh.faces[len(faces) :]  # each has two vertices on a rim, and then the cap's centre
        if not len(caps):
            return mesh
        height = self.height[np.unique(self.surface.faces[faces])]
        foot_centre = caps[height[caps[:, 0]].argmin(), 2]
        return replace(mesh, foot=mesh.faces[:, 2] == foot_centre)

    def places(self) -> pd.DataFrame:
        """List each spine's ``dendrite``, a row of ``shafts``, and its ``distance`` along it."""
        if not len(self.spines):
            return pd.DataFrame({"dendrite": np.zeros(0, int), "distance": np.zeros(0)})
        lowest_tenths = (
            rows[self.height[rows] <= np.quantile(self.height[rows], 0.1)] for rows in self.spines
        )
        feet = [self.surface.vertices[rows].mean(0) for rows in lowest_tenths]
        node = KDTree(np.concatenate(self.shafts)).query(feet)[1]
        shaft = np.repeat(np.arange(len(self.shafts)), [len(line) for line in self.shafts])
        distance = np.concatenate([arc_lengths(line) for line in self.shafts])
        return pd.DataFrame({"dendrite": shaft[node], "distance": distance[node]})

    def densities(self) -> pd.DataFrame:
        """List each dendrite's start, ``length``, number of ``spines`` and ``density`` per µm."""
        lengths = np.array([arc_lengths(line)[-1] for line in self.shafts])
        counts = np.bincount(self.places()["dendrite"], minlength=len(lengths))
        starts = self._in_units(np.array([line[0] for line in self.shafts]).reshape(-1, 3))
        columns = {"dendrite": np.arange(len(lengths)), **dict(zip("zyx", starts.T, strict=True))}
        return pd.DataFrame(
            {**columns, "length": lengths, "spines": counts, "density": counts / lengths}
        )

    def _in_units(self, points: np.ndarray) -> np.ndarray:
        """Convert (n, 3) points from µm to the units that were asked for at the extraction."""
        if self.volume and self.provenance.get("units") == "voxel":
            return (points - self.volume.offset("um")) / self.volume.full_voxel_size
        return points

    def table(
        self, *, device: Device = "auto", seed: int = 0, progress: bool = False
    ) -> pd.DataFrame:
        """List each spine's ``file`` name, tip, class, features, place and head volume.

        ``neck_resolved`` and ``head_resolved`` are false for widths that are mostly blur.
        """
        table = measure_spines(self.meshes(), device=device, seed=seed, progress=progress)
        table["file"] = [f"spines/spine_{number:04d}.ply" for number in range(len(table))]
        tips = self._in_units(self.tips)
        for column, axis in enumerate("zyx"):
            table.insert(1 + column, axis, tips[:, column])
        table.insert(4, "class", classify_spines(table.fillna(0))["class"])

        before_chords: dict[str, Any] = {
            "head_volume": math.nan if self.head_volumes is None else self.head_volumes,
            "neck_resolved": self._is_resolved(table["neck_width"]),
            "head_resolved": self._is_resolved(table["head_width"]),
            **self.places(),
        }
        for name, values in before_chords.items():
            table.insert(len(table.columns) - len(CHORDS), name, values)
        table.attrs["units"] = self.provenance.get("units", "um")
        return table

    def _is_resolved(self, widths: pd.Series) -> pd.Series:
        """Return whether each width is resolved; missing values if the blur is unknown."""
        is_unknown = np.full(len(widths), math.isnan(self.resolved_width))
        return (widths >= self.resolved_width).astype("boolean").mask(is_unknown)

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
        densities = self.densities()
        without_chords = table.drop(columns=list(CHORDS), errors="ignore")
        can_project = self.volume is not None and math.prod(self.volume.shape) <= LARGEST_PROJECTED
        image = self.volume if can_project else None
        sections = {
            "Summary": summary,
            "Dendrites": plot_dendrite(self, image, channel=record.get("channel")),
            "Spines per µm": with_units(densities, "um", positions=record.get("units")),
            "Spines": with_units(without_chords, "um", positions=record.get("units")),
        }
        inputs = record.get("input"), record.get("checkpoint")
        output = OutputFolder(folder, "spines", inputs, ["spines/spine_*.ply"])
        tables = {"spines.csv": table, "dendrites.csv": densities}
        output.save(files | tables, "Dendritic spines", sections, record | summary)
        return table

    def keep(self, numbers: Iterable[int]) -> Dendrite:
        """Return a copy with only these spines, in this order. They are counted from 0."""
        rows = list(dict.fromkeys(numbers))
        volumes = None if self.head_volumes is None else self.head_volumes[rows]
        spines = [self.spines[n] for n in rows]
        return replace(self, spines=spines, tips=self.tips[rows], head_volumes=volumes)

    def moved(self, offset: np.ndarray) -> Dendrite:
        """Return a copy that is shifted by a (z, y, x) ``offset`` in µm."""
        surface = replace(self.surface, vertices=self.surface.vertices + offset)
        shafts = [line + offset for line in self.shafts]
        return replace(self, surface=surface, shafts=shafts, tips=self.tips + offset)

    def drop(self, numbers: Iterable[int]) -> Dendrite:
        """Return a copy without these spines. Negative numbers count from the last."""
        dropped = {range(len(self.spines))[number] for number in numbers}
        return self.keep(n for n in range(len(self.spines)) if n not in dropped)

    def recut(self, number: int, rings: int) -> Dendrite:
        """Return a copy with one spine's cut moved by ``rings`` of vertices.

        A positive number moves it towards the shaft, and a negative one towards the head. The spine
        never grows into another.
        """
        inside = np.zeros(len(self.height), bool)
        inside[self.spines[number]] = True
        in_other_spine = np.zeros_like(inside)
        in_other_spine[np.concatenate(self.spines)] = True
        in_other_spine &= ~inside
        for _ in range(abs(rings)):
            border = self.surface.edges[inside[self.surface.edges].sum(1) == 1]
            inside[border] = (rings > 0) & ~in_other_spine[border]
        faces = self.surface.faces[inside[self.surface.faces].all(1)]
        if not len(faces):
            raise InputError(f"{-rings} rings would leave nothing of spine {number}; drop it")
        spines = list(self.spines)
        spines[number] = np.unique(faces)
        return replace(self, spines=spines)
