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
from gpurecon.spines.shapes.sections import thicknesses, widths
from gpurecon.structures.curves import unit
from gpurecon.structures.mesh import Mesh

__all__ = ["measure_spines"]

logger = logging.getLogger(__name__)

RAYS = 30_000  # SpineTool's
_FAN_DEGREE = 10  # SpineTool's
_TIED_SHARE = 0.25  # of its area; with less, a spine only touches a head that was tied on


def measure_spines(
    meshes: Mesh | PathLike | Iterable[Mesh | PathLike],
    *,
    device: Device = "auto",
    seed: int = 0,
    progress: bool = False,
) -> pd.DataFrame:
    """One row for each mesh, file, or file in a folder: features, widths and chord histogram.

    A bad file does not stop the others: its message is in ``attrs["failures"]`` of the result.

    Parameters
    ----------
    meshes
        One or several, in µm.
    device
        ``"auto"``, or a torch device.
    seed
        Of the random draws.
    progress
        Whether to show a progress bar.

    Returns
    -------
    A data frame. ``neck_width`` is NaN where the image did not show the neck.

    References
    ----------
    SpineTool: Pchitskaya et al. 2023, Scientific Reports.
    """
    device, rows, failures = resolve_device(device), [], []
    sources: list[Mesh | Path] = []
    for item in [meshes] if isinstance(meshes, Mesh | str | os.PathLike) else meshes:
        sources.extend([item] if isinstance(item, Mesh) else batch_files(item, MESH_SUFFIXES))
    for number, source in enumerate(progress_bar(sources, "measuring", progress)):
        name = str(number if isinstance(source, Mesh) else source)
        try:
            mesh = source if isinstance(source, Mesh) else read_mesh(source)
        except InputError as error:
            failures.append(str(error))
            continue
        histogram = dict(zip(CHORDS, chord_histogram(mesh, device, seed), strict=True))
        rows.append({"file": name, **shape_features(mesh, name), **histogram})
    table = pd.DataFrame(rows, columns=["file", *CLASSIC, *WIDTHS, *PROPORTIONS, *CHORDS])
    table.attrs["failures"] = failures
    return table


def chord_histogram(mesh: Mesh, device: torch.device, seed: int) -> np.ndarray:
    """The density, over 0 to 1, of chord lengths divided by the longest."""
    vertices = torch.from_numpy(np.ascontiguousarray(mesh.vertices)).to(device)
    lengths = chord_lengths(vertices, mesh.faces, RAYS, seed).cpu().numpy()
    if not len(lengths):
        return np.zeros(len(CHORDS))
    return np.histogram(lengths / lengths.max(), len(CHORDS), (0, 1), density=True)[0]


def shape_features(mesh: Mesh, name: str) -> dict[str, float]:
    volume, areas, foot = mesh.volume, mesh.areas, mesh.foot
    hull = ConvexHull(mesh.vertices, qhull_options="QJ").volume
    if foot is None:  # SpineTool closes a spine with a fan, whose middle has many neighbours
        foot = (np.bincount(mesh.faces.ravel()) > _FAN_DEGREE)[mesh.faces].any(1)
    values = {
        "volume": volume,
        "area": areas[~foot].sum(),
        "foot_area": areas[foot].sum(),
        "hull_volume": hull,
        "hull_ratio": (hull - volume) / (volume or np.nan),
    }
    if foot.any():
        offsets = mesh.vertices - mesh.vertices[mesh.faces[foot]].mean((0, 1))
    else:
        logger.warning("%s: has no foot; measuring from its first vertex, as SpineTool does", name)
        offsets = mesh.vertices - mesh.vertices[0]
    distances, axis = np.linalg.norm(offsets, axis=1), offsets.mean(0)
    length = distances[distances >= np.quantile(distances, 0.95)].mean()
    angles = np.arctan2(np.linalg.norm(np.cross(offsets, axis), axis=1), offsets @ axis)
    neck, head = widths(offsets[mesh.faces], axis / (np.linalg.norm(axis) or 1))
    if mesh.tied is not None and areas[mesh.tied].sum() > _TIED_SHARE * areas.sum():
        neck = np.nan  # we drew it
    return values | {
        "length": length,
        "average_distance": distances.mean(),
        "cvd": distances.std(ddof=1) / distances.mean(),
        "open_angle": angles.mean(),
        "length_volume_ratio": length / (volume or np.nan),
        "length_area_ratio": length / areas.sum(),
        "neck_width": neck,
        "head_width": head,
        **_proportions(mesh, foot),
    }


def _proportions(mesh: Mesh, foot: np.ndarray) -> dict[str, float]:
    """By area and not by vertex, so that they do not depend on how the surface is meshed."""
    middles, areas = mesh.vertices[mesh.faces].mean(1), mesh.areas + 1e-30
    base = np.average(middles[foot], 0, areas[foot]) if foot.any() else mesh.vertices[0]
    # Halfway between the way to its middle and the way that its foot faces.
    axis = unit(unit(np.average(middles, 0, areas) - base) - unit(mesh.normals[foot].sum(0)))
    neck, head = thicknesses((mesh.vertices - base)[mesh.faces], axis)
    height, divisor = ((mesh.vertices - base) @ axis).max(), max(head, 1e-3)
    return dict(
        zip(PROPORTIONS, (height, neck, head, neck / divisor, height / divisor), strict=True)
    )
