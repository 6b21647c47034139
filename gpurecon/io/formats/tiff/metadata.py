"""The voxel size, origin and channels that a TIFF file states, in each writer's own way."""

from __future__ import annotations

import json
import re
from typing import Any
from xml.etree import ElementTree

import tifffile

from gpurecon.io.formats.stored import micrometres, micrometres_per

Spacing = dict[str, float | None]
_CENTIMETRE = 3  # as a ResolutionUnit
_FINEST_PRINT = 400  # dots a centimetre; a resolution up to this is a printer's


def calibration(file: tifffile.TiffFile, scene: int) -> tuple[Spacing, tuple[str, ...]]:
    """Return the voxel size in µm by axis letter, and the channels' names."""
    kind = file.series[scene].kind
    if kind == "mmstack":
        return _micromanager(file)
    if kind == "ome":
        return _ome(file, scene)
    if lsm := file.lsm_metadata:
        return {axis: micrometres(lsm.get(f"VoxelSize{axis}"), "m") for axis in "ZYX"}, ()
    page = file.pages.first
    x, y = (1 / count if count else None for count in page.resolution)
    is_per_cm = page.resolutionunit == _CENTIMETRE and bool(x and x < 1 / _FINEST_PRINT)
    if (imagej := file.imagej_metadata) and "unit" in imagej:
        unit, z_unit = imagej["unit"], imagej.get("zunit", imagej["unit"])
        # ImageJ omits a spacing of 1. That is credible in µm; in other units it was never set.
        is_omitted = imagej.get("slices", 1) > 1 and micrometres_per(z_unit) == 1
        return {  # Micro-Manager says um, and counts pixels a centimetre all the same
            "Z": micrometres(imagej.get("spacing", 1 if is_omitted else None), z_unit),
            "Y": micrometres(y, "cm" if is_per_cm else imagej.get("yunit", unit)),
            "X": micrometres(x, "cm" if is_per_cm else unit),
        }, ()
    return ({"Y": micrometres(y, "cm"), "X": micrometres(x, "cm")} if is_per_cm else {}), ()


def recorded_position(file: tifffile.TiffFile, key: str) -> dict[str, float]:
    """Return a position in our own files' provenance, since TIFF has no tag for an origin."""
    text = str((file.imagej_metadata or {}).get("Info") or file.pages.first.description)
    match = re.search(rf'(?:"|&quot;){key}(?:"|&quot;): (\[[-+.,e\d ]+\])', text)
    return dict(zip("ZYX", json.loads(match[1]), strict=False)) if match else {}


def scanimage_channels(file: tifffile.TiffFile) -> int:
    """Return how many channels alternate from page to page by ScanImage's header, or 1."""
    page = file.pages.first
    text = f"{page.software}\n{page.description}"
    if match := re.search(r"\.channels?Save\s*=\s*\[?([\d;, ]+)", text):
        return len(re.findall(r"\d+", match[1]))
    match = re.search(r"state\.acq\.numberOfChannelsSave\s*=\s*(\d+)", text)
    return int(match[1]) if match else 1


def scanimage_3_stack(file: tifffile.TiffFile) -> tuple[int, float | None]:
    """Return the number of planes in ScanImage 3's header, or 1, and their spacing in µm."""
    text = file.pages.first.description
    planes = re.search(r"state\.acq\.numberOfZSlices\s*=\s*(\d+)", text)
    step = re.search(r"state\.acq\.zStepSize\s*=\s*(-?\d*\.?\d+(?:e[-+]?\d+)?)", text)
    return int(planes[1]) if planes else 1, micrometres(step[1], "um") if step else None


def metadata_file(file: tifffile.TiffFile) -> str | None:
    """For a later file of an OME set, return the name of the file that describes the set."""
    if "BinaryOnly" not in (text := file.ome_metadata or ""):
        return None
    pointer = ElementTree.fromstring(text).find(".//{*}BinaryOnly")
    return None if pointer is None else pointer.get("MetadataFile")


def _ome(file: tifffile.TiffFile, scene: int) -> tuple[Spacing, tuple[str, ...]]:
    pixels = ElementTree.fromstring(file.ome_metadata or "").findall(".//{*}Pixels")[scene]
    sizes = {
        axis: micrometres(
            pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um")
        )
        for axis in "ZYX"
    }
    return sizes, tuple(channel.get("Name", "") for channel in pixels.findall("{*}Channel"))


def _micromanager(file: tifffile.TiffFile) -> tuple[Spacing, tuple[str, ...]]:
    summary: Any = (file.micromanager_metadata or {}).get("Summary", {})
    plane = file.pages.first.tags.valueof("MicroManagerMetadata") or {}
    pixel = micrometres(plane.get("PixelSizeUm", summary.get("PixelSize_um")), "um")  # 0 if unset
    sizes = {"Z": micrometres(summary.get("z-step_um"), "um"), "Y": pixel, "X": pixel}
    return sizes, tuple(map(str, summary.get("ChNames", ())))
