"""From a stack or a surface to spines, in one call."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from gpurecon.errors import InputError, SettingsError
from gpurecon.imaging.preparation import Preparation
from gpurecon.io.atomic import PathLike
from gpurecon.io.config import load_settings
from gpurecon.io.images import read_volume
from gpurecon.io.meshes import MESH_SUFFIXES, read_mesh
from gpurecon.runtime.devices import Device, host_array, resolve_device
from gpurecon.runtime.provenance import provenance
from gpurecon.spines.dendrite import Dendrite
from gpurecon.spines.heads import spines_of_heads
from gpurecon.spines.protrusions import find_protrusions
from gpurecon.spines.settings import SpineSettings
from gpurecon.spines.shaft import axial_stretch, contract, find_shafts, heights
from gpurecon.spines.surface import dendrite_surface
from gpurecon.structures.mesh import Mesh
from gpurecon.structures.trees import Units
from gpurecon.structures.volume import as_volume

__all__ = ["extract_spines"]

_TIP_UM = 0.1  # the outermost vertices within this give the tip
_FORK_UM = 1.5  # fitted: around a fork, where spots are ignored


def extract_spines(
    source: Any,
    *,
    polarity: str = "auto",
    settings: SpineSettings | PathLike | None = None,
    channel: int | None = None,
    voxel_size: Sequence[float] | None = None,
    units: Units | None = None,
    device: Device = "auto",
    seed: int = 0,
    progress: bool = False,
) -> Dendrite:
    """Find the spines in a stack or on a surface, by SpineTool.

    Parameters
    ----------
    source
        A stack with a voxel size, a closed `Mesh` in µm, or the file of either.
    settings
        A `SpineSettings`, a preset's name, or a TOML file.
    units
        Those of the tips in `Dendrite.table`. Meshes and features are always in µm.
    channel, polarity, voxel_size, device, seed, progress
        As for `gpurecon.trace`. The seed is that of the chords that `Dendrite.save` measures.

    Returns
    -------
    A `Dendrite`.

    References
    ----------
    Pchitskaya et al. 2023, Scientific Reports.
    """
    chosen, device = load_settings(SpineSettings, settings), resolve_device(device)
    name, spots = str(source) if isinstance(source, str | os.PathLike) else None, None
    if name is not None:
        source = (read_mesh if Path(name).suffix.lower() in MESH_SUFFIXES else read_volume)(name)
    volume = None
    if not isinstance(source, Mesh):
        volume = as_volume(source, voxel_size)
        volume.require_stack()
        if volume.full_voxel_size is None:
            raise InputError(f"{volume.name}: spines are measured in µm; give `voxel_size` Z Y X")
        units = volume.output_units(units)
        image, name = host_array(volume.channel(channel)), volume.source
        image = Preparation.of(image, polarity, volume.name)(image)
        source, spots = dendrite_surface(image, volume.full_voxel_size, chosen, device, progress)
        source, spots = (
            replace(source, vertices=source.vertices + volume.offset("um")),
            spots + volume.offset("um"),
        )
    elif channel is not None or voxel_size is not None or polarity != "auto":
        raise InputError(
            f"{name or 'the mesh'}: `channel`, `polarity` and `voxel_size` are for images"
        )
    elif units not in (None, "um"):
        raise SettingsError(f"{name or 'the mesh'}: a mesh is in µm, so `units` can only be um")
    record = provenance(
        name, device, chosen, channel=channel, polarity=polarity, units=units or "um", seed=seed
    )
    return replace(_cut(source, spots, chosen, record), volume=volume)


def _cut(
    surface: Mesh, spots: np.ndarray | None, settings: SpineSettings, record: dict[str, Any]
) -> Dendrite:
    nothing = Dendrite(surface, [], np.zeros(len(surface.vertices)), [], np.zeros((0, 3)), record)
    if not len(surface.faces):
        return nothing
    squeeze = np.array([1 / axial_stretch(surface), 1, 1])
    rounded = Mesh(surface.vertices * squeeze, surface.faces)
    shafts = find_shafts(rounded, contract(rounded), settings.max_length_um)
    if not shafts:
        return nothing
    (height, at_end), axis = heights(rounded, shafts), np.concatenate(shafts)
    spines = find_protrusions(rounded, height, at_end, settings)
    depths = np.full(len(spines), np.nan)
    if spots is not None:
        spots = _clear_of_forks(spots * squeeze, shafts)
        spines, depths = spines_of_heads(rounded, height * ~at_end, axis, spines, spots)
    tips = _tips(rounded, height, axis, spines)
    tips[:, 0] = np.where(np.isnan(depths), tips[:, 0], depths)
    order, shafts = np.lexsort(tips.T), [line / squeeze for line in shafts]
    return Dendrite(surface, shafts, height, spines, tips / squeeze, record).keep(order.tolist())


def _clear_of_forks(spots: np.ndarray, shafts: list[np.ndarray]) -> np.ndarray:
    """Where two shafts meet, the light between them has spots that are no heads."""
    near = sum(KDTree(line).query(spots)[0] < _FORK_UM for line in shafts)
    return spots[np.asarray(near) < 2]


def _tips(mesh: Mesh, height: np.ndarray, axis: np.ndarray, spines: list[np.ndarray]) -> np.ndarray:
    """Along z a microscope blurs too much to show a spine's end, so that is the head's middle."""
    tips, index = np.zeros((len(spines), 3)), KDTree(axis)
    for tip, rows in zip(tips, spines, strict=True):
        head = mesh.vertices[rows[height[rows] >= 0.5 * height[rows].max()]]
        reach = np.linalg.norm((head - axis[index.query(head)[1]])[:, 1:], axis=1)
        tip[:] = head[:, 0].mean(), *head[reach >= reach.max() - _TIP_UM, 1:].mean(0)
    return tips
