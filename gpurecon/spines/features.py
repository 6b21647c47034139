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
from gpurecon.spines.columns import CHORDS, CLASSIC, WIDTHS
from gpurecon.structures.mesh import Mesh

__all__ = ["measure_spines"]

logger = logging.getLogger(__name__)

RAYS = 30_000  # SpineTool's
_FAN_DEGREE = 10  # SpineTool's
_TIED_SHARE = 0.25  # of its area; with less, a spine only touches a head that was tied on
_SECTIONS = 24  # along a spine, for its widths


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
        rows.append({"file": name, **_features(mesh, name), **histogram})
    table = pd.DataFrame(rows, columns=["file", *CLASSIC, *WIDTHS, *CHORDS])
    table.attrs["failures"] = failures
    return table


def chord_histogram(mesh: Mesh, device: torch.device, seed: int) -> np.ndarray:
    """The density, over 0 to 1, of chord lengths divided by the longest."""
    vertices = torch.from_numpy(np.ascontiguousarray(mesh.vertices)).to(device)
    lengths = chord_lengths(vertices, mesh.faces, RAYS, seed).cpu().numpy()
    if not len(lengths):
        return np.zeros(len(CHORDS))
    return np.histogram(lengths / lengths.max(), len(CHORDS), (0, 1), density=True)[0]


def _features(mesh: Mesh, name: str) -> dict[str, float]:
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
    neck, head = _widths(offsets[mesh.faces], axis / (np.linalg.norm(axis) or 1))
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
    }


def _widths(corners: np.ndarray, axis: np.ndarray) -> tuple[float, float]:
    """Diameters of circles as large as the sections across the axis.

    The head is the largest section beyond the first third, and the neck the least one below it.
    """
    rise = corners @ axis
    levels = np.linspace(0.1, 0.98, _SECTIONS)[:, None, None] * rise.max()
    ahead, next_rise = np.roll(corners, -1, 1), np.roll(rise, -1, 1)
    share = (levels - rise) / np.where(next_rise == rise, 1, next_rise - rise)
    cuts = corners + share[..., None] * (ahead - corners)
    up, down = (
        (cuts * crossing[..., None]).sum(2)
        for crossing in (
            (rise < levels) & (next_rise >= levels),
            (rise >= levels) & (next_rise < levels),
        )
    )
    widths = np.sqrt(2 / np.pi * np.abs((np.cross(up, down) @ axis).sum(1)))
    head = _SECTIONS // 4 + widths[_SECTIONS // 4 :].argmax()
    return widths[: head + 1].min(), widths[head]
