"""Dendrites with their spines, and corrections to them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from gpurecon.blocks.stored import is_too_sparse_for_tiff
from gpurecon.errors import InputError
from gpurecon.graphs.groups import rows_by_label
from gpurecon.io.atomic import PathLike
from gpurecon.io.image_output import write_volume
from gpurecon.io.meshes import write_mesh
from gpurecon.io.output_folder import OutputFolder
from gpurecon.plots.overlay import LARGEST_PROJECTED
from gpurecon.plots.report import notebook_html
from gpurecon.plots.spines import plot_dendrite
from gpurecon.plots.units import with_units
from gpurecon.runtime.devices import Device, resolve_device
from gpurecon.runtime.progress import progress_bar
from gpurecon.spines.classes.classifier import classify_spines
from gpurecon.spines.detection.shaft import arc_lengths
from gpurecon.spines.labelling import label_image
from gpurecon.spines.missing import missing_values
from gpurecon.spines.shapes.columns import CHORDS
from gpurecon.spines.shapes.features import (
    FEATURES,
    chord_histogram,
    plane_features,
    shape_features,
)
from gpurecon.structures.mesh import Mesh
from gpurecon.structures.volume import Volume

__all__ = ["Dendrite"]


@dataclass(frozen=True)
class Dendrite:
    """One or more dendrites with their spines, in µm. Edits give a new `Dendrite`.

    Attributes
    ----------
    surface
        The closed surface around all shafts and spines. Of a plane it is a slab, one pixel thick.
    shafts
        The (k, 3) centreline of each unbranched stretch.
    height
        How far each of the surface's vertices stands out from its shaft.
    spines
        For each spine, the rows of its vertices in the surface.
    tips : (spines, 3)
        Each spine's outer end in the plane, at the depth of its head's middle.
    volume
        The image that it was found in, if any.
    head_volumes : (spines,)
        In µm³, from the heads' integrated intensity; NaN where that gives only a bound. It is None
        if the input was a surface.
    resolved_width
        A neck or head that measures less is narrower than the microscope resolves.
    photometry
        A row for each spine, with its size and each channel's intensities; None for a surface.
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
    photometry: pd.DataFrame | None = None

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
        tables = [part.photometry for part in parts if part.photometry is not None]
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
            photometry=pd.concat(tables, ignore_index=True) if tables else None,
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

    @property
    def is_plane(self) -> bool:
        """Whether it was found in a single plane or a projection."""
        return self.volume is not None and self.volume.is_plane

    def meshes(self) -> list[Mesh]:
        """Return a mesh of each spine, closed by its foot: the cap over its cut."""
        return list(self._meshes)

    @cached_property
    def _meshes(self) -> list[Mesh]:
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
        self,
        *,
        device: Device = "auto",
        seed: int = 0,
        all_chords: bool = True,
        progress: bool = False,
    ) -> pd.DataFrame:
        """List each spine's ``file`` name, tip, class, features, place, size and intensities.

        ``neck_resolved`` and ``head_resolved`` are false for widths that are mostly blur. In an
        image, the ``class`` is empty unless the head is resolved. Without ``all_chords`` so are the
        chords, which take most of the time. In a plane, all that needs a stack is empty.
        """
        device = resolve_device(device)
        meshes = self.meshes()
        measure = plane_features if self.is_plane else shape_features
        rows = [measure(mesh, f"spine {number}") for number, mesh in enumerate(meshes)]
        features = pd.DataFrame(rows, columns=FEATURES, dtype=float)
        files = [f"spines/spine_{number:04d}.ply" for number in range(len(meshes))]
        head_resolved = self._is_resolved(features["head_width"])

        # A surface says nothing of its blur, and is taken as it is.
        has_shape = head_resolved.fillna(self.photometry is None).to_numpy(bool)
        chords = np.full((len(meshes), len(CHORDS)), np.nan)
        if self.is_plane:
            files = [""] * len(meshes)
            classes = np.full(len(meshes), "")
        else:
            predicted = classify_spines(features.fillna(0).assign(file=files))["class"]
            classes = np.where(has_shape, predicted, "")
            wanted = np.flatnonzero(has_shape | all_chords)
            for number in progress_bar(wanted.tolist(), "measuring", progress):
                chords[number] = chord_histogram(meshes[number], device, seed)

        tips = dict(zip("zyx", self._in_units(self.tips).T, strict=True))
        parts = [
            pd.DataFrame({"file": pd.Series(files, dtype=str), **tips, "class": classes}),
            features.assign(
                head_volume=math.nan if self.head_volumes is None else self.head_volumes,
                neck_resolved=self._is_resolved(features["neck_width"]),
                head_resolved=head_resolved,
            ),
            self.places().assign(label=np.arange(1, len(meshes) + 1)),
            self.photometry,
            pd.DataFrame(chords, columns=CHORDS),
        ]
        table = pd.concat(parts, axis=1)
        table.attrs = {"failures": [], "units": self.provenance.get("units", "um")}
        return table

    def _is_resolved(self, widths: pd.Series) -> pd.Series:
        """Return whether each width is resolved; missing values if the blur is unknown."""
        is_unknown = np.full(len(widths), math.isnan(self.resolved_width))
        return (widths >= self.resolved_width).astype("boolean").mask(is_unknown)

    def labels(self) -> Volume:
        """Return an image like the searched one: 0, and in each spine its number plus 1."""
        return self._label_image(np.arange(1, len(self.spines) + 1))

    def _label_image(self, labels: np.ndarray) -> Volume:
        if self.volume is None:
            raise InputError("these spines were cut from a surface, so they have no label image")
        return label_image(self.meshes(), labels, self.volume)

    def save(
        self,
        folder: PathLike,
        *,
        table: pd.DataFrame | None = None,
        all_chords: bool = False,
        progress: bool = False,
    ) -> pd.DataFrame:
        """Write what ``gpurecon spines extract`` writes, and return the table of spines.

        An edited ``table``, with one row a spine, is saved in place of a new one. Without
        ``all_chords``, heads that are not resolved get no chords; `cluster_spines` and
        `fit_classifier` measure them from the saved meshes when they need them.
        """
        record = self.provenance
        if table is None:
            options = {name: record[name] for name in ("device", "seed") if name in record}
            table = self.table(all_chords=all_chords, progress=progress, **options)
            table.attrs["folder"] = str(Path(folder).absolute())
        summary = {
            "spines": len(table),
            "shaft_length_um": self.length,
            "spines_per_um": self.density,
        }
        if not math.isnan(self.resolved_width):
            summary["least_resolved_width_um"] = self.resolved_width
        densities = self.densities()
        files = self._meshes_and_labels(table) | {"spines.csv": table, "dendrites.csv": densities}
        sections = {"Summary": summary, **self._report_sections(table, densities)}
        inputs = record.get("input"), record.get("checkpoint")
        output = OutputFolder(folder, "spines", inputs, ["spines/spine_*.ply"])
        output.save(files, "Dendritic spines", sections, record | summary)
        return table

    def _meshes_and_labels(self, table: pd.DataFrame) -> dict[str, Any]:
        """Return the mesh files and the label image, named and numbered as ``table`` says."""
        files: dict[str, Any] = {}
        if not self.is_plane:
            meshes = dict(zip(table["file"], self.meshes(), strict=True))
            for name, mesh in {"surface.ply": self.surface, **meshes}.items():
                files[name] = partial(write_mesh, mesh=mesh)
        if self.volume is not None:
            labels = self._label_image(np.array(table.get("label", range(1, len(table) + 1)), int))
            name = "labels.zarr" if is_too_sparse_for_tiff(labels.data) else "labels.tif"
            record = self.provenance
            files[name] = partial(write_volume, image=labels, provenance=record, labels=True)
        return files

    def _report_sections(self, table: pd.DataFrame, densities: pd.DataFrame) -> dict[str, Any]:
        """Return the report's picture, its tables, and what is missing from them."""
        record, volume = self.provenance, self.volume
        can_project = volume is not None and math.prod(volume.shape) <= LARGEST_PROJECTED
        picture = plot_dendrite(
            self, volume if can_project else None, channel=record.get("channel")
        )
        missing = missing_values(table, is_image=volume is not None, is_plane=self.is_plane)
        shown = table.drop(columns=["spine", *CHORDS], errors="ignore")
        shown.insert(0, "spine", np.arange(len(shown)))  # as in the picture
        sections = {
            "Dendrites": picture,
            "Key": "D0 is dendrite 0 in the next table, and plain numbers are those of the spines.",
            "Spines per µm": with_units(densities, "um", positions=record.get("units")),
            "Missing values": missing or "None.",
            "Spines": with_units(shown, "um", positions=record.get("units")),
        }
        if volume is not None and volume.data.shape[0] > 1:
            names = dict(enumerate(volume.channel_names))
            sections["Channels"] = [
                f"Columns that end in _{number}: {names.get(number) or f'channel {number}'}"
                + ", in which the spines were found" * (number == record.get("channel"))
                for number in range(volume.data.shape[0])
            ]
        return sections

    def keep(self, numbers: Iterable[int]) -> Dendrite:
        """Return a copy with only these spines, in this order. They are counted from 0."""
        rows = list(dict.fromkeys(numbers))
        volumes, photometry = self.head_volumes, self.photometry
        return replace(
            self,
            spines=[self.spines[n] for n in rows],
            tips=self.tips[rows],
            head_volumes=None if volumes is None else volumes[rows],
            photometry=None if photometry is None else photometry.iloc[rows].reset_index(drop=True),
        )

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
