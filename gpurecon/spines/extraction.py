"""From a stack or a surface to spines, in one call."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError, SettingsError
from gpurecon.imaging.preparation import Preparation
from gpurecon.io.atomic import PathLike
from gpurecon.io.config import load_settings
from gpurecon.io.images import read_volume
from gpurecon.io.meshes import MESH_SUFFIXES, read_mesh
from gpurecon.network.checkpoint import checkpoint_for, checkpoint_record, load_network
from gpurecon.runtime.devices import Device, host_array, resolve_device
from gpurecon.runtime.provenance import provenance
from gpurecon.spines.dendrite import Dendrite
from gpurecon.spines.detection.cutting import cut_surface
from gpurecon.spines.detection.stacks import stack_dendrite
from gpurecon.spines.detection.stretch import Z_AXIS, squeezing
from gpurecon.spines.settings import SpineSettings
from gpurecon.structures.mesh import Mesh
from gpurecon.structures.trees import Units
from gpurecon.structures.volume import as_volume

__all__ = ["extract_spines"]


def extract_spines(
    source: Any,
    *,
    polarity: str = "auto",
    settings: SpineSettings | PathLike | None = None,
    checkpoint: PathLike | None = None,
    channel: int | None = None,
    voxel_size: Sequence[float] | None = None,
    units: Units | None = None,
    device: Device = "auto",
    seed: int = 0,
    progress: bool = False,
) -> Dendrite:
    """Find the spines in a stack or on a surface.

    Parameters
    ----------
    source
        A stack with a voxel size, a closed `Mesh` in µm, or the file of either.
    settings
        A `SpineSettings`, a preset's name, or a TOML file.
    checkpoint
        A network from ``train(..., task="spines")``, in place of the shipped one.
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
    name = str(source) if isinstance(source, str | os.PathLike) else None
    if name is not None:
        source = (read_mesh if Path(name).suffix.lower() in MESH_SUFFIXES else read_volume)(name)
    details: dict[str, Any] = {"channel": channel, "polarity": polarity, "seed": seed}
    if checkpoint and (isinstance(source, Mesh) or chosen.method != "network"):
        raise SettingsError("`checkpoint` does not go with a mesh or the threshold method")
    if isinstance(source, Mesh):
        name_or_kind = name or "the mesh"
        if channel is not None or voxel_size is not None or polarity != "auto":
            raise InputError(
                f"{name_or_kind}: `channel`, `polarity` and `voxel_size` are for images"
            )
        if units not in (None, "um"):
            raise SettingsError(f"{name_or_kind}: a mesh is in µm, so `units` can only be um")
        squeeze = squeezing(Z_AXIS, chosen.axial_stretch) if chosen.axial_stretch else None
        dendrite = cut_surface(source, chosen, squeeze)
    else:
        volume, network = as_volume(source, voxel_size), None
        volume.require_stack()
        if volume.full_voxel_size is None:
            raise InputError(f"{volume.name}: spines are measured in µm; give `voxel_size` Z Y X")
        if chosen.method == "network":
            if chosen.axial_stretch:
                raise SettingsError("`axial_stretch` is for meshes and the threshold method")
            network = load_network(path := checkpoint_for("spines", checkpoint))
            network.place(device)
            details |= checkpoint_record(path)
        units, name = volume.output_units(units), volume.source
        image, size = host_array(volume.channel(channel)), np.array(volume.full_voxel_size)
        image = Preparation.of(image, polarity, volume.name)(image)
        dendrite = stack_dendrite(image, size, network, chosen, device, progress)
        dendrite = replace(dendrite.moved(volume.offset("um")), volume=volume)
    record = provenance(name, device, chosen, units=units or "um", **details)
    return replace(dendrite, provenance=record).keep(np.lexsort(dendrite.tips.T).tolist())
