"""The shape of a spine in numbers."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.spatial import ConvexHull

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike
from gpurecon.io.folders import batch_files
from gpurecon.io.meshes import MESH_SUFFIXES, read_mesh
from gpurecon.kernels import chord_lengths
from gpurecon.runtime.devices import Device, resolve_device
from gpurecon.runtime.progress import progress_bar
from gpurecon.spines.shapes.columns import CHORDS, CLASSIC, PROPORTIONS, WIDTHS
from gpurecon.spines.shapes.sections import plane_widths, thicknesses, widths
from gpurecon.structures.curves import unit
from gpurecon.structures.mesh import Mesh

__all__ = ["measure_spines"]

logger = logging.getLogger(__name__)

FEATURES = (*CLASSIC, *WIDTHS, *PROPORTIONS)  # all but the chords
RAYS = 30_000  # for a chord histogram; SpineTool's number
_FAN_DEGREE = 10  # SpineTool's: a vertex with more faces is the centre of the foot's fan
# A spine with this share of its area marked as tied has a neck that was drawn, not seen. One with
# less only touches such a spine.
_TIED_SHARE = 0.25


def measure_spines(
    meshes: Mesh | PathLike | Iterable[Mesh | PathLike],
    *,
    device: Device = "auto",
    seed: int = 0,
    progress: bool = False,
) -> pd.DataFrame:
    """Measure the features, widths and chord histogram of spines, with one row for each mesh.

    A bad file does not stop the others: its message is in ``attrs["failures"]`` of the result.

    Parameters
    ----------
    meshes
        A `Mesh` in µm, a file or a folder, or several of them.
    device
        ``"auto"``, or a torch device.
    seed
        Seeds the random chords.
    progress
        Whether to show a progress bar.

    Returns
    -------
    A data frame. ``neck_width`` is NaN where the image did not show the neck.

    References
    ----------
    SpineTool: Pchitskaya et al. 2023, Scientific Reports.
    """
    device = resolve_device(device)
    sources: list[Mesh | Path] = []
    for item in [meshes] if isinstance(meshes, Mesh | str | os.PathLike) else meshes:
        sources.extend([item] if isinstance(item, Mesh) else batch_files(item, MESH_SUFFIXES))
    rows, failures = [], []
    for number, source in enumerate(progress_bar(sources, "measuring", progress)):
        name = str(number if isinstance(source, Mesh) else source)
        try:
            mesh = source if isinstance(source, Mesh) else read_mesh(source)
        except InputError as error:
            failures.append(str(error))
            continue
        histogram = dict(zip(CHORDS, chord_histogram(mesh, device, seed), strict=True))
        rows.append({"file": name, **shape_features(mesh, name), **histogram})
    table = pd.DataFrame(rows, columns=["file", *FEATURES, *CHORDS])
    table.attrs["failures"] = failures
    return table


def chord_histogram(mesh: Mesh, device: torch.device, seed: int) -> np.ndarray:
    """Return the density, over 0 to 1, of the lengths of random chords divided by the longest."""
    vertices = torch.from_numpy(np.ascontiguousarray(mesh.vertices)).to(device)
    lengths = chord_lengths(vertices, mesh.faces, RAYS, seed).cpu().numpy()
    if not len(lengths):
        return np.zeros(len(CHORDS))
    return np.histogram(lengths / lengths.max(), len(CHORDS), (0, 1), density=True)[0]


def plane_features(slab: Mesh, name: str) -> dict[str, float]:
    """Return the `IN_PLANE` features of a spine in a plane, whose mesh is one pixel thick."""
    offsets = slab.vertices - _foot(slab, name)[1]
    in_plane = offsets * (0, 1, 1)
    neck, head = plane_widths(offsets[slab.faces], unit(in_plane.mean(0)))
    length = _length(np.linalg.norm(in_plane, axis=1))
    return {"length": length, "neck_width": np.nan if _is_tied(slab) else neck, "head_width": head}


def _foot(mesh: Mesh, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the faces of a spine's foot, and its (3,) middle."""
    foot = mesh.foot
    if foot is None:  # SpineTool closes a spine with a fan, whose middle has many neighbours
        foot = (np.bincount(mesh.faces.ravel()) > _FAN_DEGREE)[mesh.faces].any(1)
    if foot.any():
        return foot, mesh.vertices[mesh.faces[foot]].mean((0, 1))
    logger.warning("%s: has no foot; measuring from its first vertex, as SpineTool does", name)
    return foot, mesh.vertices[0]


def _length(distances: np.ndarray) -> float:
    """Return the mean of the longest 5% of the distances from the foot to the vertices."""
    return distances[distances >= np.quantile(distances, 0.95)].mean()


def _is_tied(mesh: Mesh) -> bool:
    """Return whether a spine's neck was drawn, because the image did not show it."""
    return mesh.tied is not None and mesh.areas[mesh.tied].sum() > _TIED_SHARE * mesh.areas.sum()


def shape_features(mesh: Mesh, name: str) -> dict[str, float]:
    """Return the `FEATURES` of a closed spine mesh. ``name`` is for warnings."""
    foot, base = _foot(mesh, name)
    offsets = mesh.vertices - base
    distances = np.linalg.norm(offsets, axis=1)
    length = _length(distances)
    axis = offsets.mean(0)
    angles_to_axis = np.arctan2(np.linalg.norm(np.cross(offsets, axis), axis=1), offsets @ axis)

    volume = mesh.volume
    areas = mesh.areas
    hull_volume = ConvexHull(mesh.vertices, qhull_options="QJ").volume
    neck, head = widths(offsets[mesh.faces], axis / (np.linalg.norm(axis) or 1))
    return {
        "volume": volume,
        "area": areas[~foot].sum(),
        "foot_area": areas[foot].sum(),
        "hull_volume": hull_volume,
        "hull_ratio": (hull_volume - volume) / (volume or np.nan),
        "length": length,
        "average_distance": distances.mean(),
        "cvd": distances.std(ddof=1) / distances.mean(),  # their coefficient of variation
        "open_angle": angles_to_axis.mean(),
        "length_volume_ratio": length / (volume or np.nan),
        "length_area_ratio": length / areas.sum(),
        "neck_width": np.nan if _is_tied(mesh) else neck,
        "head_width": head,
        **_proportions(mesh, foot),
    }


def _proportions(mesh: Mesh, foot: np.ndarray) -> dict[str, float]:
    """Return the `PROPORTIONS`. Means are weighted by area, so the meshing does not matter."""
    face_centres = mesh.vertices[mesh.faces].mean(1)
    areas = mesh.areas + 1e-30
    base = np.average(face_centres[foot], 0, areas[foot]) if foot.any() else mesh.vertices[0]
    # The axis is halfway between the direction to the centroid and the foot's inward normal.
    to_centroid = unit(np.average(face_centres, 0, areas) - base)
    foot_normal = unit(mesh.normals[foot].sum(0))
    axis = unit(to_centroid - foot_normal)
    offsets = mesh.vertices - base
    neck, head = thicknesses(offsets[mesh.faces], axis)
    height = (offsets @ axis).max()
    return {
        "height": height,
        "neck_thickness": neck,
        "head_thickness": head,
        "neck_head_ratio": neck / max(head, 1e-3),
        "height_head_ratio": height / max(head, 1e-3),
    }
