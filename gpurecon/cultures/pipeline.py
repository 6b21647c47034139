"""From an image of a culture to its neurons and their profiles, in one call."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.cultures.axons import label_axons
from gpurecon.cultures.learned import trace_by_network
from gpurecon.cultures.paper.segmentation import PixelClassifier, neuron_mask
from gpurecon.cultures.paper.somas import find_somas
from gpurecon.cultures.planes import normalise_plane
from gpurecon.cultures.profiles import (
    intensity_profiles,
    soma_intensities,
)
from gpurecon.cultures.result import Culture, neuron_table
from gpurecon.cultures.settings import CultureSettings
from gpurecon.cultures.trees import label_pixels, trace_by_directional_search
from gpurecon.errors import InputError, SettingsError
from gpurecon.imaging.intensity import measure_levels
from gpurecon.imaging.missing import filled
from gpurecon.imaging.preparation import Preparation
from gpurecon.io.atomic import PathLike
from gpurecon.io.config import load_settings
from gpurecon.io.images import open_volume, source_of
from gpurecon.io.points import read_points
from gpurecon.network.checkpoint import checkpoint_for, checkpoint_record
from gpurecon.plots.overlay import project
from gpurecon.runtime.devices import Device, host_array, resolve_device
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
    volume, chosen = open_volume(image, voxel_size), load_settings(CultureSettings, settings)
    device, roles = resolve_device(device, volume.data), {"dendrite": dendrite, "axon": axon}
    shown: list[Any] = [c for c in roles.values() if c is not None and channel is None]
    shown = shown or [channel]
    for role, index in {**roles, "signal": signal, "channel": shown[0]}.items():
        if index is not None or role == "channel":
            volume.channel(index, role)
    pixel_um, units = _pixel_size(volume, units)
    planes, is_imaged, polarity = _projections(volume, shown[0] or 0, polarity)
    light, noise = _brightest_marker(planes[[index or 0 for index in shown]], is_imaged)
    named = None if axons is None else read_points(axons, volume.like(light), "axons").points
    details = {
        "mask": source_of(mask),
        "model": source_of(model),
        "axons": source_of(axons),
        "polarity": polarity,
        "seed": seed,
        **roles,
    }
    if mask is not None:
        mask = _checked_mask(open_volume(mask), light.shape)
    elif model is not None or chosen.method == "shearlets":
        model = model if isinstance(model, PixelClassifier) else PixelClassifier.load(model)
        mask = neuron_mask(light, noise, model, chosen.sensitivity, device, progress)
    radius = chosen.diameter / 2 / (pixel_um or 1)
    if chosen.method == "network":
        markers = np.where(is_imaged, planes[[index or 0 for index in shown]], np.nan)
        network = checkpoint_for("planes", checkpoint)
        mask, somas, whole = trace_by_network(
            volume, markers, mask, radius, network, chosen, device, progress
        )
        details |= checkpoint_record(network)
    elif checkpoint is not None:
        raise SettingsError('`checkpoint` does not go with the method "shearlets"')
    else:
        somas = find_somas(mask, light, radius, chosen.soma_ratio, device)
        whole = trace_by_directional_search(mask, somas, light, chosen)
    if not somas.any():
        why = "all its cable is unassigned" if len(whole) else "nothing was traced"
        logger.warning("%s: no soma, so no neuron; %s", volume.name, why)
    forest = whole.select(np.flatnonzero(whole.types > 0))  # which come first
    labels = label_pixels(forest, mask, somas, whole.points[len(forest) :])

    span = chosen.initial_segment_um / pixel_um if pixel_um else _INITIAL_SEGMENT_VOX
    profiles = intensity_profiles(forest, planes, mask)
    forest, cues = label_axons(forest, profiles, (axon, dendrite), span, named)
    profiles["type"] = forest.types[profiles["node"]]
    scale, signal = (
        pixel_um if units == "um" else 1.0,
        next(c for c in (signal, axon, *shown, 0) if c is not None),
    )
    profiles[["distance", "y", "x"]] *= scale
    profiles[["y", "x"]] += volume.offset(units)[1:]
    record = provenance(volume.source, device, chosen, channel=channel, signal=signal, **details)
    size = (pixel_um,) * 3 if pixel_um else None
    types = np.r_[forest.types, whole.types[len(forest) :]]
    whole = replace(whole, types=types, voxel_size=size, provenance=record, origin=volume.origin)
    whole = whole.in_units(units)
    forest = whole.select(np.arange(len(forest)))
    table = neuron_table(forest, profiles.query(f"channel == {signal}"), span * scale)
    for index, values in enumerate(soma_intensities(somas, planes, mask).T):
        table[f"soma_intensity_{index}"] = values
    table["axon_found_by"], table["units"] = [cues.get(n, "") for n in table["neuron"]], units
    table.attrs["units"] = units
    if (axon, dendrite) != (None, None) or axons is not None:
        _warn_of_axons(table, volume.name)
    return Culture(mask, somas, labels, whole, table, profiles, light, volume)


def _projections(volume: Volume, shown: int, polarity: str) -> tuple[np.ndarray, np.ndarray, str]:
    """Each channel as a bright plane; where the ``shown`` one was imaged; and its polarity."""
    channels = [host_array(volume.channel(index)) for index in range(volume.data.shape[0])]
    main, planes, imaged = Preparation.of(channels[shown], polarity, volume.name), [], []
    for index, channel in enumerate(channels):
        preparation = main if index == shown else main.for_channel(channel, volume.name)
        plane = project(preparation(channel), missing=np.nan)[None]
        imaged.append(np.isfinite(plane[0]))
        planes.append(plane[0] if imaged[-1].all() else filled(plane, measure_levels(plane))[0])
    return np.array(planes, np.float32), imaged[shown], main.polarity


def _warn_of_axons(table: pd.DataFrame, name: str) -> None:
    faults = {
        "no axon was found, so the initial segment is not measured; name it with `axons`": table[
            "axon_found_by"
        ]
        == "",
        "the axon is shorter than the initial segment; see axon_too_short": table["axon_too_short"],
    }
    for fault, neurons in faults.items():
        if neurons.any():
            numbers = ", ".join(map(str, table["neuron"][neurons]))
            logger.warning("%s: neuron %s: %s", name, numbers, fault)


def _brightest_marker(planes: np.ndarray, is_imaged: np.ndarray) -> tuple[np.ndarray, float]:
    lights, noises = zip(
        *(normalise_plane(plane, is_imaged, len(planes) > 1) for plane in planes), strict=True
    )
    return np.max(lights, axis=0), max(noises)


def _pixel_size(volume: Volume, units: Units | None) -> tuple[float, Units]:
    """The side of a pixel in µm, or 0; and the units of the output."""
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
