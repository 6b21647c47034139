"""From an image of a culture to its neurons and their profiles, in one call."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.blocks.stored import is_large
from gpurecon.cultures.axons import label_axons
from gpurecon.cultures.learned import trace_by_network
from gpurecon.cultures.paper.segmentation import PixelClassifier, neuron_mask
from gpurecon.cultures.paper.somas import find_somas
from gpurecon.cultures.profiles import (
    intensity_profiles,
    soma_intensities,
)
from gpurecon.cultures.projection import Projection
from gpurecon.cultures.result import Culture, neuron_table
from gpurecon.cultures.settings import CultureSettings
from gpurecon.cultures.trees import label_pixels, trace_by_directional_search
from gpurecon.errors import InputError, SettingsError
from gpurecon.io.atomic import PathLike
from gpurecon.io.config import load_settings
from gpurecon.io.images import open_volume, source_of
from gpurecon.io.points import read_points
from gpurecon.network.checkpoint import checkpoint_for, checkpoint_record
from gpurecon.plots.overlay import project
from gpurecon.runtime.devices import Device, resolve_device
from gpurecon.runtime.limits import check_diameter, check_fits_in_memory
from gpurecon.runtime.progress import progress_stage
from gpurecon.runtime.provenance import provenance
from gpurecon.structures.trees import Units
from gpurecon.structures.volume import Volume

__all__ = ["trace_culture"]

logger = logging.getLogger(__name__)

_INITIAL_SEGMENT_VOX = 70.0  # the usual 20 µm, at the paper's 0.28 µm a pixel


def trace_culture(
    image: Any,
    *,
    channel: int | None = None,
    dendrite: int | None = None,
    axon: int | None = None,
    signal: int | None = None,
    mask: Any = None,
    model: PixelClassifier | PathLike | None = None,
    checkpoint: PathLike | None = None,
    axons: Any = None,
    polarity: str = "auto",
    settings: CultureSettings | PathLike | None = None,
    voxel_size: Sequence[float] | None = None,
    units: Units | None = None,
    device: Device = "auto",
    seed: int = 0,
    progress: bool = False,
) -> Culture:
    """Trace the neurons of a culture, each from its soma, and profile their signal.

    Parameters
    ----------
    image
        A file, a `Volume`, or an array or tensor. A stack is projected by its maximum.
    channel, dendrite, axon
        ``channel`` shows the neurons; without it, the dendrite and axon markers do.
    signal
        The channel in which the initial segment is measured; by default the axon's marker.
    mask, model
        A mask of all neurons, or the `cultures.PixelClassifier` that makes it, in place of the
        network's. Nothing is traced outside it.
    checkpoint
        A network that `gpurecon.train` made of planes, in place of the shipped one.
    axons
        A point on each axon that you know, as a CSV file, a data frame, or rows of y, x in pixels.
    settings
        A `CultureSettings`, a preset's name, or a TOML file.
    polarity, voxel_size, units, device, seed, progress
        As for `trace`.

    Returns
    -------
    A `Culture`.

    References
    ----------
    Kayasandik et al. 2018, Scientific Reports.
    """
    # Check the options, and project the image.
    volume = open_volume(image, voxel_size)
    settings = load_settings(CultureSettings, settings)
    device = resolve_device(device, volume.data)
    marker_channels = _marker_channels(volume, channel, dendrite, axon, signal)
    signal = next(number for number in (signal, axon, *marker_channels) if number is not None)
    pixel_um, units = _pixel_size(volume, units)
    check_diameter(volume.name, settings.diameter, pixel_um, volume.shape)
    check_fits_in_memory(
        volume.name, volume.shape[1:], "its projection", "take a part with `region`"
    )
    with progress_stage("projecting", progress and is_large(volume)):
        projection = Projection.of(volume, marker_channels, polarity)
    intensity = projection.intensity
    axon_points = None
    if axons is not None:
        axon_points = read_points(axons, volume.like(intensity), "axons").points
    details = {
        "mask": source_of(mask),
        "model": source_of(model),
        "axons": source_of(axons),
        "polarity": projection.polarity,
        "seed": seed,
        "dendrite": dendrite,
        "axon": axon,
    }

    # Find the mask, the somas and the trees. `everything` also has the cable that reaches no soma.
    if mask is not None:
        mask = _checked_mask(open_volume(mask), intensity.shape)
    elif model is not None or settings.method == "shearlets":
        model = model if isinstance(model, PixelClassifier) else PixelClassifier.load(model)
        mask = neuron_mask(
            intensity, projection.noise, model, settings.sensitivity, device, progress
        )
    soma_radius = settings.diameter / 2 / (pixel_um or 1)
    if settings.method == "network":
        network = checkpoint_for("planes", checkpoint)
        markers = np.where(projection.is_imaged, projection.markers, np.nan)
        mask, somas, everything = trace_by_network(
            volume, markers, mask, soma_radius, network, settings, device, progress
        )
        details |= checkpoint_record(network)
    elif checkpoint is not None:
        raise SettingsError('`checkpoint` does not go with the method "shearlets"')
    else:
        somas = find_somas(mask, intensity, soma_radius, settings.soma_ratio, device)
        everything = trace_by_directional_search(mask, somas, intensity, settings)
    if not somas.any():
        why = "all its cable is unassigned" if len(everything) else "nothing was traced"
        logger.warning("%s: no soma, so no neuron; %s", volume.name, why)
    neurons = everything.select(np.flatnonzero(everything.types > 0))  # which come first
    labels = label_pixels(neurons, mask, somas, everything.points[len(neurons) :])

    # Profile the signal along the neurites, and tell each neuron's axon by it.
    segment_px = settings.initial_segment_um / pixel_um if pixel_um else _INITIAL_SEGMENT_VOX
    profiles = intensity_profiles(neurons, projection.planes, mask)
    neurons, axon_cues = label_axons(neurons, profiles, (axon, dendrite), segment_px, axon_points)
    profiles["type"] = neurons.types[profiles["node"]]

    # Convert to the user's units.
    pixel_in_units = pixel_um if units == "um" else 1.0
    profiles[["distance", "y", "x"]] *= pixel_in_units
    profiles[["y", "x"]] += volume.offset(units)[1:]
    everything = replace(
        everything,
        types=np.r_[neurons.types, everything.types[len(neurons) :]],
        voxel_size=(pixel_um,) * 3 if pixel_um else None,
        origin=volume.origin,
        provenance=provenance(
            volume.source,
            device,
            settings,
            channel=channel,
            signal=signal,
            **details,
            **volume.part_record(),
        ),
    ).in_units(units)
    neurons = everything.select(np.arange(len(neurons)))

    # Measure each neuron.
    signal_profiles = profiles[profiles["channel"] == signal]
    table = neuron_table(neurons, signal_profiles, segment_px * pixel_in_units)
    for number, values in enumerate(soma_intensities(somas, projection.planes, mask).T):
        table[f"soma_intensity_{number}"] = values
    table["axon_found_by"] = [axon_cues.get(neuron, "") for neuron in table["neuron"]]
    table["units"] = table.attrs["units"] = units
    if (axon, dendrite) != (None, None) or axons is not None:
        _warn_of_axons(table, volume.name)
    return Culture(mask, somas, labels, everything, table, profiles, intensity, volume)


def _marker_channels(
    volume: Volume, channel: int | None, dendrite: int | None, axon: int | None, signal: int | None
) -> list[int]:
    """Check every channel that was named, and return those that show the neurons."""
    for role, number in (("dendrite", dendrite), ("axon", axon), ("signal", signal)):
        if number is not None:
            volume.channel(number, role)
    markers = [number for number in (dendrite, axon) if number is not None]
    if channel is None and markers:
        return markers
    return [volume.channel_index(channel)]  # which refuses to guess among several


def _warn_of_axons(table: pd.DataFrame, name: str) -> None:
    """Name the neurons whose initial segment could not be measured in full."""
    no_axon = "no axon was found, so the initial segment is not measured; name it with `axons`"
    short_axon = "the axon is shorter than the initial segment; see axon_too_short"
    faults = {no_axon: table["axon_found_by"] == "", short_axon: table["axon_too_short"]}
    for fault, has_it in faults.items():
        if has_it.any():
            numbers = ", ".join(map(str, table["neuron"][has_it]))
            logger.warning("%s: neuron %s: %s", name, numbers, fault)


def _pixel_size(volume: Volume, units: Units | None) -> tuple[float, Units]:
    """Return the side of a pixel in µm, or 0 if it is unknown, and the units of the output."""
    _, y, x = volume.voxel_size or (None, None, None)
    Volume(np.broadcast_to(0, volume.shape[1:]), source=volume.source).require_plane_or_stack()
    if y and x and abs(y / x - 1) > 0.02:
        raise InputError(f"{volume.name}: pixels of {y} × {x} µm are not square; resample it")
    if units not in (None, "um", "voxel") or (units == "um" and not (y and x)):
        raise SettingsError(f"{volume.name}: units are voxel, or um with `voxel_size` Y X")
    return ((y + x) / 2, units or "um") if y and x else (0.0, "voxel")


def _checked_mask(mask: Volume, shape: tuple[int, ...]) -> np.ndarray:
    if mask.shape[1:] != shape:
        raise InputError(f"{mask.name}: a mask must have its image's shape {shape}; give another")
    return project(mask.channel()) > 0
