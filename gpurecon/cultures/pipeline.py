"""From an image of a culture to its neurons and their profiles, in one call."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from gpurecon.cultures.axons import with_axons
from gpurecon.cultures.planes import normalised
from gpurecon.cultures.profiles import (
    AIS_COLUMNS,
    axon_stem_length,
    initial_segment,
    intensity_profiles,
    soma_intensities,
)
from gpurecon.cultures.seeds import find_pieces
from gpurecon.cultures.segmentation import PixelClassifier, neuron_mask
from gpurecon.cultures.settings import CultureSettings
from gpurecon.cultures.somas import find_somas
from gpurecon.cultures.sorting import sort_strands
from gpurecon.cultures.strands import find_strands
from gpurecon.cultures.trees import build_trees, label_pixels, neuron_of_nodes
from gpurecon.errors import InputError, SettingsError
from gpurecon.graphs.traversal import child_counts
from gpurecon.imaging.intensity import measure_levels
from gpurecon.imaging.missing import filled
from gpurecon.imaging.preparation import Preparation
from gpurecon.io.atomic import PathLike
from gpurecon.io.config import load_settings
from gpurecon.io.images import open_volume, source_of
from gpurecon.io.output_folder import OutputFolder
from gpurecon.io.points import read_points
from gpurecon.plots.cultures import plot_culture
from gpurecon.plots.overlay import project
from gpurecon.plots.report import notebook_html
from gpurecon.runtime.devices import Device, host_array, resolve_device
from gpurecon.runtime.provenance import provenance
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import Units
from gpurecon.structures.volume import Volume

__all__ = ["Culture", "trace_culture"]

logger = logging.getLogger(__name__)

FILES = ("mask.tif", "somas.tif", "neurons.tif", "neurons.swc", "profiles.csv", "neurons.csv")
_INITIAL_SEGMENT_VOX = 70.0  # the usual 20 µm, at the paper's 0.28 µm a pixel
_SMALLEST_SIDE_VOX = 8  # a narrower image has its axes mixed up


@dataclass(frozen=True)
class Culture:
    """The neurons of one image.

    Attributes
    ----------
    mask, somas, labels
        (y, x): all that is neuron; and each neuron's number on its soma, and on all of it.
    forest
        A tree for each neuron, rooted at its soma.
    table, profiles
        One row a neuron; and one row for each node and channel.
    light
        (y, x) the image that was traced, on a scale of its own.
    volume
        The image as it was given.
    """

    mask: np.ndarray
    somas: np.ndarray
    labels: np.ndarray
    forest: Forest
    table: pd.DataFrame
    profiles: pd.DataFrame
    light: np.ndarray
    volume: Volume | None = None

    def __repr__(self) -> str:
        return f"Culture({len(self.table)} neurons)"

    def _repr_html_(self) -> str:
        return notebook_html(repr(self), plot_culture(self), self.table)

    @property
    def summary(self) -> dict[str, Any]:
        """The whole image's outgrowth. A neurite is a stem with all its branches."""
        neurites, length = int(self.table["neurites"].sum()), self.table["cable_length"].sum()
        return {
            "neurons": len(self.table),
            "neurites": neurites,
            "cable_length": float(length),
            "mean_neurite_length": float(length / neurites) if neurites else np.nan,
            "branch_points": int(self.table["branch_points"].sum()),
            "units": self.forest.units,
        }

    def save(self, folder: PathLike) -> None:
        """Write what ``gpurecon cultures`` writes for one image, the report included."""
        record, volume = self.forest.provenance, self.volume or Volume(self.mask)
        images = (volume.like(array) for array in (self.mask, self.somas, self.labels))
        files = dict(zip(FILES, (*images, self.forest, self.profiles, self.table), strict=True))
        neurons = self.table if len(self.table) else "No soma was found, so there is no neuron."
        sections = {"Summary": self.summary, "Neurons": neurons, "Pictures": plot_culture(self)}
        output = OutputFolder(
            folder, "cultures", map(record.get, ("input", "mask", "model", "axons"))
        )
        output.save(files, Path(volume.source or "Culture").name, sections, record)


def trace_culture(
    image: Any,
    *,
    channel: int | None = None,
    dendrite: int | None = None,
    axon: int | None = None,
    signal: int | None = None,
    mask: Any = None,
    model: PixelClassifier | PathLike | None = None,
    axons: Any = None,
    polarity: str = "auto",
    settings: CultureSettings | PathLike | None = None,
    voxel_size: Sequence[float] | None = None,
    units: Units | None = None,
    device: Device = "auto",
    seed: int = 0,
    progress: bool = False,
) -> Culture:
    """Sort the neurons of a culture by NeuroTreeTracer, and profile their signal.

    Parameters
    ----------
    image
        A file, a `Volume`, or an array or tensor. A stack is projected by its maximum.
    channel, dendrite, axon
        ``channel`` shows the neurons; without it, the dendrite and axon markers do.
    signal
        The channel in which the initial segment is measured; by default the axon's marker.
    mask, model
        A mask of all neurons, or else the `cultures.PixelClassifier` that makes it.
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
    if mask is None:
        model = model if isinstance(model, PixelClassifier) else PixelClassifier.load(model)
        mask = neuron_mask(light, noise, model, chosen.sensitivity, device, progress)
    else:
        mask = _checked_mask(open_volume(mask), light.shape)
    somas = find_somas(
        mask, light, chosen.diameter / 2 / (pixel_um or 1), chosen.soma_ratio, device
    )
    if somas.any():
        forest = _trees(mask, somas, light, chosen)
        labels = label_pixels(forest, mask, somas)
    else:
        why = "nothing is round and much thicker than a neurite" if mask.any() else "it is blank"
        logger.warning("%s: no soma, so no neuron: %s", volume.name, why)
        forest, labels = replace(Forest.empty(), units="voxel"), somas

    span = chosen.initial_segment_um / pixel_um if pixel_um else _INITIAL_SEGMENT_VOX
    profiles = intensity_profiles(forest, planes, mask)
    forest, cues = with_axons(forest, profiles, (axon, dendrite), span, named)
    profiles["type"] = forest.types[profiles["node"]]
    scale, signal = (
        pixel_um if units == "um" else 1.0,
        next(c for c in (signal, axon, *shown, 0) if c is not None),
    )
    profiles[["distance", "y", "x"]] *= scale
    profiles[["y", "x"]] += volume.offset(units)[1:]
    record = provenance(volume.source, device, chosen, channel=channel, signal=signal, **details)
    size = (pixel_um,) * 3 if pixel_um else None
    forest = replace(forest, voxel_size=size, provenance=record, origin=volume.origin).in_units(
        units
    )
    table = _table(forest, profiles.query(f"channel == {signal}"), span * scale)
    for index, values in enumerate(soma_intensities(somas, planes, mask).T):
        table[f"soma_intensity_{index}"] = values
    table["axon_found_by"], table["units"] = [cues.get(n, "") for n in table["neuron"]], units
    table.attrs["units"] = units
    if (axon, dendrite) != (None, None) or axons is not None:
        _warn_of_axons(table, volume.name)
    return Culture(mask, somas, labels, forest, table, profiles, light, volume)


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
        *(normalised(plane, is_imaged, len(planes) > 1) for plane in planes), strict=True
    )
    return np.max(lights, axis=0), max(noises)


def _pixel_size(volume: Volume, units: Units | None) -> tuple[float, Units]:
    """The side of a pixel in µm, or 0; and the units of the output."""
    _, y, x = volume.voxel_size or (None, None, None)
    if min(volume.shape[1:]) < _SMALLEST_SIDE_VOX:
        raise InputError(f"{volume.name}: its planes are only {volume.shape[1:]}; check `axes`")
    if y and x and abs(y / x - 1) > 0.02:
        raise InputError(f"{volume.name}: pixels of {y} × {x} µm are not square; resample it")
    if units not in (None, "um", "voxel") or (units == "um" and not (y and x)):
        raise SettingsError(f"{volume.name}: units are voxel, or um with `voxel_size` Y X")
    return ((y + x) / 2, units or "um") if y and x else (0.0, "voxel")


def _checked_mask(mask: Volume, shape: tuple[int, ...]) -> np.ndarray:
    if mask.shape[1:] != shape:
        raise InputError(f"{mask.name}: a mask must have its image's shape {shape}; give another")
    return project(mask.channel()) > 0


def _trees(
    mask: np.ndarray, somas: np.ndarray, light: np.ndarray, chosen: CultureSettings
) -> Forest:
    areas = np.bincount(somas.ravel())[1:]
    centres = np.array(ndimage.center_of_mass(somas > 0, somas, 1 + np.arange(len(areas))))
    pieces = find_pieces(mask, somas, light, chosen.min_branch_vox)
    strands = find_strands(pieces, chosen.max_gap_vox)
    neurites = sort_strands(strands, pieces, np.vstack([[0, 0], centres]), chosen.max_gap_vox)
    bodies = np.column_stack([centres, np.sqrt(areas / np.pi)])
    return build_trees(neurites, bodies, light, chosen.min_branch_vox)


def _table(forest: Forest, profiles: pd.DataFrame, span: float) -> pd.DataFrame:
    roots, neuron = forest.roots, neuron_of_nodes(forest)
    children = child_counts(forest.parent)
    is_cable = forest.parent >= 0

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(neuron, values * is_cable, len(roots) + 1)[1:]

    columns = {
        "neuron": neuron[roots],
        "y": forest.points[roots, 1],
        "x": forest.points[roots, 2],
        "soma_area": np.pi * forest.radii[roots] ** 2,
        "neurites": children[roots],
        "cable_length": total(forest.edge_lengths() * is_cable[forest.parent]),
        "branch_points": total(children > 1).astype(int),
        "tips": total(children == 0).astype(int),
    }
    segments = {number: initial_segment(own, span) for number, own in profiles.groupby("neuron")}
    ais = pd.DataFrame(list(segments.values()), list(segments), list(AIS_COLUMNS), float)
    table = pd.DataFrame(columns).join(ais.set_axis(ais.index.astype(int)), on="neuron")
    reach = {number: axon_stem_length(own) for number, own in profiles.groupby("neuron")}
    return table.assign(axon_too_short=table["neuron"].map(reach).astype(float) < span)
