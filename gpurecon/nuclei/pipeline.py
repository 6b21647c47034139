"""From a stack to counted and typed nuclei, in one call."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from gpurecon.errors import InputError, SettingsError
from gpurecon.imaging.binning import binned, unbinned
from gpurecon.imaging.preparation import Preparation
from gpurecon.io.atomic import PathLike
from gpurecon.io.config import load_settings
from gpurecon.io.images import open_volume, source_of
from gpurecon.io.output_folder import KEEP, OutputFolder
from gpurecon.nuclei.counting import (
    Frame,
    bands_of,
    checked_frame,
    imaged_voxels,
    in_frame,
    plane_counts,
    regions_of,
)
from gpurecon.nuclei.labels import instance_labels
from gpurecon.nuclei.markers import marker_masks
from gpurecon.nuclei.measuring import measure_labels
from gpurecon.nuclei.segmentation import Search, find_shapes
from gpurecon.nuclei.settings import NucleiSettings
from gpurecon.nuclei.shapes import label_image
from gpurecon.nuclei.size import typical_nucleus
from gpurecon.plots.nuclei import plot_nuclei
from gpurecon.plots.report import notebook_html
from gpurecon.plots.units import with_units
from gpurecon.runtime.devices import Device, host_array, resolve_device
from gpurecon.runtime.provenance import provenance
from gpurecon.structures.trees import Units
from gpurecon.structures.volume import Volume

__all__ = ["Nuclei", "count_nuclei"]

logger = logging.getLogger(__name__)

TYPES = ("neuron", "glia", "perivascular", "unknown")
_GRID_RADIUS_VOX = 4.5  # the stack is binned while a nucleus stays this large
_ASSUMED_RADIUS_VOX = 5.0  # for the markers' blur, where no nucleus is found


@dataclass(frozen=True)
class Nuclei:
    """Segmented nuclei.

    Attributes
    ----------
    labels, vessels
        (z, y, x) arrays that are made where they are indexed; ``numpy.asarray`` makes all.
        ``vessels`` is None without a vessel channel.
    table
        One row a nucleus, in ``units``.
    frame
        The counting frame: start and stop in voxels along z, y and x.
    scale
        A voxel's sides in ``units``.
    volume
        The image that was segmented.
    imaged
        (z, y, x) booleans that are false in padding; None if there is none.
    """

    labels: Any
    vessels: Any
    table: pd.DataFrame
    frame: np.ndarray
    units: Units
    scale: np.ndarray
    provenance: dict[str, Any]
    volume: Volume | None = None
    imaged: Any = None

    def __repr__(self) -> str:
        return f"Nuclei({len(self.table)} found, {self.table['counted'].sum()} counted)"

    def _repr_html_(self) -> str:
        return notebook_html(
            repr(self), plot_nuclei(self), self.densities().query("region == 'all'")
        )

    @property
    def centres(self) -> np.ndarray:
        """(n, 3) in voxels."""
        offset = self.volume.offset(self.units) if self.volume else 0
        return np.asarray((self.table[["z", "y", "x"]].to_numpy(float) - offset) / self.scale)

    def retyped(self, types: Mapping[int, str]) -> Nuclei:
        """With the type of some labels changed."""
        unknown = set(types) - set(self.table["label"])
        if unknown:
            raise InputError(f"there is no nucleus {min(unknown)}; take labels from the table")
        changed = self.table["label"].map(dict(types)).astype(object).fillna(self.table["type"])
        return replace(self, table=self.table.assign(type=changed))

    def densities(self, *, bands: int = 5, axis: str = "z", regions: Any = None) -> pd.DataFrame:
        """Counted nuclei of each type, overall and in equal bands or the labels of ``regions``.

        ``density`` is per mm³, or per million voxels. Padding counts for no volume.
        """
        table = self.table[self.table["counted"]]
        if regions is None:
            place, voxels = bands_of(table, self.frame, bands, axis, self.imaged)
        else:
            centres = self.centres[self.table["counted"]].round().astype(int)
            image = _like(regions, self.labels.shape, "regions")
            place, voxels = regions_of(centres, self.frame, image, self.imaged)
        kind, per = "band" if regions is None else "region", 1e9 if self.units == "um" else 1e6
        parts = [("all", table, plane_counts(self.frame, self.imaged)[0].sum())]
        parts += [(f"{kind} {n}", table[place == n], count) for n, count in voxels.items()]
        rows = []
        for region, part, count in parts:
            for name in ("all", *sorted(set(self.table["type"]))):
                number = len(part) if name == "all" else (part["type"] == name).sum()
                volume = count * self.scale.prod()
                rows.append((region, name, number, volume, per * number / (volume or np.nan)))
        return pd.DataFrame(rows, columns=["region", "type", "count", "volume", "density"])

    def save(
        self, folder: PathLike, *, bands: int = 5, axis: str = "z", regions: Any = None
    ) -> None:
        """Write what ``gpurecon nuclei`` writes, the report included. See `densities`."""
        record, volume = (
            {**self.provenance, "regions": source_of(regions)},
            self.volume or Volume(self.labels),
        )
        inputs = map(record.get, ("input", "labels", "regions"))
        output = OutputFolder(folder, "nuclei", inputs, ["vessels.tif"])
        counts = self.densities(bands=bands, axis=axis, regions=regions)
        files = {
            "labels.tif": KEEP
            if output.reuses("labels.tif", record.get("labels"))
            else volume.like(self.labels),
            **({} if self.vessels is None else {"vessels.tif": volume.like(self.vessels)}),
            "nuclei.csv": self.table,
            "densities.csv": counts,
        }
        sections = {
            "Outlines": plot_nuclei(self, self.volume),
            f"Densities per {'mm³' if self.units == 'um' else 'million voxels'}": with_units(
                counts, self.units
            ),
            "Nuclei": self.table,
        }
        output.save(files, "Nuclei", sections, record)


def count_nuclei(
    image: Any,
    *,
    channel: int | None = None,
    nuclear: int | None = None,
    neuronal: int | None = None,
    vessel: int | None = None,
    labels: Any = None,
    frame: Frame | None = None,
    polarity: str = "auto",
    settings: NucleiSettings | PathLike | None = None,
    voxel_size: Sequence[float] | None = None,
    units: Units | None = None,
    device: Device = "auto",
    seed: int = 0,
    progress: bool = False,
) -> Nuclei:
    """Segment, measure, type and count the nuclei of a stack.

    Parameters
    ----------
    image
        A file, a `Volume`, or a (z, y, x) or (c, z, y, x) array or tensor.
    nuclear, neuronal, vessel
        The channels of the nuclear stain and of the markers. ``channel`` means ``nuclear``.
    labels
        A label image from another tool, in place of the segmentation.
    frame
        The counting frame: (start, stop) in voxels for each of z, y and x.
    settings
        A `NucleiSettings`, a preset's name, or a TOML file.
    polarity, voxel_size, units, device, seed, progress
        As for `trace`.

    Returns
    -------
    `Nuclei`.

    References
    ----------
    LaTorre et al. 2021, doi:10.1016/j.eswa.2021.115443.
    """
    volume, chosen = open_volume(image, voxel_size), load_settings(NucleiSettings, settings)
    volume.require_stack()
    device, units = resolve_device(device, volume.data), volume.output_units(units)
    if None not in (channel, nuclear) and channel != nuclear:
        raise SettingsError("`channel` is another name for `nuclear`; give one of them")
    roles = {
        "nuclear": channel if nuclear is None else nuclear,
        "neuronal": neuronal,
        "vessel": vessel,
    }
    channels = {
        role: host_array(volume.channel(index, role))
        for role, index in roles.items()
        if index is not None or role == "nuclear"
    }
    if len({roles[role] or 0 for role in channels}) < len(channels):
        raise SettingsError("the nuclear, neuronal and vessel channels must all differ")
    preparation = Preparation.of(channels["nuclear"], polarity, volume.name)
    bright = [
        (preparation if role == "nuclear" else preparation.for_channel(channel, volume.name))(
            channel
        )
        for role, channel in channels.items()
    ]
    imaged = imaged_voxels(bright[0])
    box, size = (
        checked_frame(frame, volume.shape, imaged),
        np.array(volume.full_voxel_size or (1.0,) * 3),
    )
    details = {
        "labels": source_of(labels),
        "seed": seed,
        "units": units,
        "frame": box.tolist(),
        "polarity": preparation.polarity,
    }
    labels = (
        labels
        if labels is None
        else instance_labels(_like(labels, volume.shape, "labels"), source_of(labels))
    )
    if (chosen.min_volume_um3 or chosen.min_depth_um) and not volume.full_voxel_size:
        raise SettingsError(f"{volume.name}: least sizes in µm need `voxel_size` Z Y X")

    typical = typical_nucleus(bright[0], chosen.diameter / 2 / size[1:].mean(), device)
    radii = typical.radii if typical else np.full(3, _ASSUMED_RADIUS_VOX)
    factors = np.maximum(radii // _GRID_RADIUS_VOX, 1).astype(int)
    coarse = [binned(channel, factors) for channel in bright]
    if labels is None:
        shapes = []
        if typical:
            search = _search(radii / factors, typical.brightness, size * factors, chosen, device)
            shapes = find_shapes(coarse[0], search, progress)
        if not shapes:
            logger.warning("%s: nothing like a nucleus stands out from the noise", volume.name)
        labels = label_image(shapes, factors, volume.shape)
    found: Any = marker_masks(coarse, radii / factors, device) if len(coarse) > 1 else []
    masks = {
        role: unbinned(mask, factors, volume.shape)
        for role, mask in zip(list(channels)[1:], found, strict=True)
    }
    images = {f"mean_{role}": channel for role, channel in channels.items()}
    images |= {f"{role}_share": mask for role, mask in masks.items()}
    scale = size if units == "um" else np.ones(3)
    table = measure_labels(labels, images, scale, progress)
    table.insert(6, "type", _types(table, chosen))
    table.insert(7, "counted", in_frame(table, box.tolist()))
    table[["z", "y", "x"]] += volume.offset(units)
    table["units"] = table.attrs["units"] = units
    diameter = float(2 * radii[1] * scale[1:].mean()) if typical else None
    record = provenance(volume.source, device, chosen, diameter=diameter, **roles, **details)
    return Nuclei(labels, masks.get("vessel"), table, box, units, scale, record, volume, imaged)


def _search(
    radii: np.ndarray,
    brightness: float,
    size: np.ndarray,
    settings: NucleiSettings,
    device: torch.device,
) -> Search:
    usual = 4 / 3 * np.pi * radii.prod()
    volume = max(settings.min_volume_share * usual, settings.min_volume_um3 / size.prod(), 3)
    return Search(radii, brightness, volume, settings.min_depth_um / size[0], settings, device)


def _types(table: pd.DataFrame, settings: NucleiSettings) -> np.ndarray:
    neuron, glia, perivascular, unknown = TYPES
    types = np.full(len(table), unknown, object)
    if "neuronal_share" in table:
        types[:] = np.where(table["neuronal_share"] >= settings.neuronal_share, neuron, glia)
    if "vessel_share" in table:
        types[table["vessel_share"] >= settings.vessel_share] = perivascular
    return types


def _like(image: Any, shape: tuple[int, ...], what: str) -> Any:
    volume: Volume = open_volume(image)
    if volume.data.shape != (1, *shape):
        raise InputError(f"{volume.name}: {what} must be one channel of the image's shape {shape}")
    return host_array(volume.channel())
