"""From an image or a surface to spines, in one call."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.blocks.stored import is_large, stored_islands
from gpurecon.errors import InputError, SettingsError
from gpurecon.imaging.preparation import Preparation
from gpurecon.io.arrays import volume_of_array
from gpurecon.io.atomic import PathLike
from gpurecon.io.config import load_settings
from gpurecon.io.images import read_volume
from gpurecon.io.meshes import MESH_SUFFIXES, read_mesh
from gpurecon.network.checkpoint import checkpoint_for, checkpoint_record, load_network
from gpurecon.runtime.devices import Device, host_array, resolve_device
from gpurecon.runtime.limits import (
    SPINE_PIXELS_UM,
    SPINE_PLANES_UM,
    WIDEST_DENDRITE_UM,
    check_fits_in_memory,
)
from gpurecon.runtime.progress import progress_stage
from gpurecon.runtime.provenance import provenance
from gpurecon.spines.dendrite import Dendrite
from gpurecon.spines.detection.cutting import cut_surface
from gpurecon.spines.detection.marks import working_grid
from gpurecon.spines.detection.stacks import Search, find_spines_in_stack
from gpurecon.spines.detection.stretch import Z_AXIS, squeeze_matrix
from gpurecon.spines.settings import SpineSettings
from gpurecon.structures.boxes import Box, box_origin, box_shape
from gpurecon.structures.mesh import Mesh
from gpurecon.structures.trees import Units
from gpurecon.structures.volume import Volume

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
    """Find the spines in a stack, in a plane or projection, or on a surface.

    Parameters
    ----------
    source
        An image with a voxel size, a closed `Mesh` in µm, or the file of either.
    settings
        A `SpineSettings`, a preset's name, or a TOML file.
    checkpoint
        A network from ``train(..., task="spines")``, in place of the shipped one. That trains on
        stacks only, and a network for stacks is refused for a plane.
    units
        The units of the tips in `Dendrite.table`. Meshes and features are always in µm.
    channel
        The channel whose dye fills the cell. The intensities of all channels are measured.
    polarity, voxel_size, device, seed, progress
        As for `gpurecon.trace`. The seed is that of the chords that `Dendrite.save` measures.

    Returns
    -------
    A `Dendrite`.

    References
    ----------
    Pchitskaya et al. 2023, Scientific Reports.
    """
    config = load_settings(SpineSettings, settings)
    device = resolve_device(device)
    name = str(source) if isinstance(source, str | os.PathLike) else None
    if name is not None:
        source = (
            read_mesh(name) if Path(name).suffix.lower() in MESH_SUFFIXES else read_volume(name)
        )
    if checkpoint and (isinstance(source, Mesh) or config.method != "network"):
        raise SettingsError("`checkpoint` does not go with a mesh or the threshold method")
    details: dict[str, Any] = {"channel": channel, "polarity": polarity, "seed": seed}

    if isinstance(source, Mesh):
        # A surface only has to be cut.
        _check_mesh_options(name or "the mesh", channel, polarity, voxel_size, units)
        _check_extent(name or "the mesh", source)
        squeeze = squeeze_matrix(Z_AXIS, config.axial_stretch) if config.axial_stretch else None
        dendrite = cut_surface(source, config, squeeze)
    else:
        # An image is checked and searched.
        volume = volume_of_array(source, voxel_size)
        _check_image(volume, config)
        network = None
        if config.method == "network":
            path = checkpoint_for("spines_planes" if volume.is_plane else "spines", checkpoint)
            network = load_network(path)
            network.place(device)
            details |= checkpoint_record(path)
        units = volume.output_units(units)
        name = volume.source
        details |= volume.part_record()
        search = Search(np.array(volume.full_voxel_size), network, config, device, progress)
        dendrite = _search_image(volume, volume.channel_index(channel), polarity, search)

    # The spines are numbered by the x, and then the y and z, of their tips.
    dendrite = dendrite.keep(np.lexsort(dendrite.tips.T).tolist())
    record = provenance(name, device, config, units=units or "um", **details)
    return replace(dendrite, provenance=record)


def _search_image(volume: Volume, channel: int, polarity: str, search: Search) -> Dendrite:
    """Prepare an image and search each of its islands. The result lies at the image's origin."""
    islands = _islands_that_fit(host_array(volume.channel(channel)), volume)
    raw = _channel(volume, channel)
    with progress_stage("sampling", search.progress and is_large(volume)):
        preparation = Preparation.of(raw, polarity, volume.name).ignoring_faint_padding()
        image = preparation(raw)

    @lru_cache(None if is_large(volume) else 1)  # a large image's channels are lazy
    def as_measured(number: int) -> Any:
        """Return a channel with its artefacts removed, but its regions' gains as they are."""
        if number == channel:
            return replace(preparation, region_levels=())(raw)
        other = _channel(volume, number)
        return preparation.for_channel(other, volume.name)(other)

    def search_island(box: Box) -> Dendrite:
        island = _within(image, box)

        def measured(number: int) -> Any:
            is_unchanged = number == channel and not preparation.region_levels
            return island if is_unchanged else _within(as_measured(number), box)

        channels = [partial(measured, number) for number in range(volume.data.shape[0])]
        found = find_spines_in_stack(island, channels, channel, search)
        return found.moved(box_origin(box) * search.voxel_um)

    dendrite = Dendrite.joined([search_island(box) for box in islands])
    return replace(dendrite.moved(volume.offset("um")), volume=volume)


def _channel(volume: Volume, number: int) -> Any:
    """Return a channel, in memory unless it is large. A file is decoded for each sample."""
    image = host_array(volume.channel(number))
    return image if is_large(volume) else np.asarray(image)


def _islands_that_fit(image: Any, volume: Volume) -> list[Box]:
    """Return the boxes that are searched, or refuse one that is too large to be held."""
    islands = stored_islands(image)
    for box in islands:
        shape = working_grid(box_shape(box), volume.full_voxel_size or ()).shape
        remedy = "check `voxel_size`, or take one dendrite with `region`"
        check_fits_in_memory(volume.name, shape, "its working image", remedy)
    return islands


def _within(image: Any, box: Box) -> Any:
    """Return a box of a (z, y, x) image, without reading it."""
    if box_shape(box) == tuple(image.shape):
        return image
    return Volume(image).region(box).channel()


def _check_mesh_options(
    name: str,
    channel: int | None,
    polarity: str,
    voxel_size: Sequence[float] | None,
    units: Units | None,
) -> None:
    """Refuse the options that only apply to images."""
    if channel is not None or voxel_size is not None or polarity != "auto":
        raise InputError(f"{name}: `channel`, `polarity` and `voxel_size` are for images")
    if units not in (None, "um"):
        raise SettingsError(f"{name}: a mesh is in µm, so `units` can only be um")


def _check_extent(name: str, mesh: Mesh) -> None:
    """Refuse a surface that cannot be in µm."""
    extent = np.ptp(mesh.vertices, axis=0).max() if len(mesh.vertices) else 0
    if extent > WIDEST_DENDRITE_UM:
        raise InputError(
            f"{name}: is {extent:.3g} µm across, over {WIDEST_DENDRITE_UM}; "
            "scale it to µm, or remove its stray vertices"
        )


def _check_image(volume: Volume, settings: SpineSettings) -> None:
    """Refuse an image without a fit voxel size, and a setting that would be ignored."""
    volume.require_plane_or_stack()
    if volume.is_plane and settings.method != "network":
        raise InputError(
            f"{volume.name}: is a single plane, and the threshold method needs a stack; "
            "leave the method at its default, the network"
        )
    if volume.full_voxel_size is None:
        axes = "Y X" if volume.is_plane else "Z Y X"
        raise InputError(f"{volume.name}: spines are measured in µm; give `voxel_size` {axes}")
    (finest, coarsest), (depth, *sides) = SPINE_PIXELS_UM, volume.full_voxel_size
    if not all(finest <= side <= coarsest for side in sides) or not (
        volume.is_plane or finest <= depth <= SPINE_PLANES_UM
    ):
        raise InputError(
            f"{volume.name}: voxels of {volume.full_voxel_size} µm show no spines, which need "
            f"pixels of {finest} to {coarsest} µm; give `voxel_size` in µm"
        )
    if settings.method == "network" and settings.axial_stretch:
        raise SettingsError("`axial_stretch` is for meshes and the threshold method")
