"""N5, through TensorStore. Each dataset is a scene, except that s0, s1 and so on are levels.

N5 lists x first, and leaves the meaning of the axes and the voxel size to each program. We read
the attributes of Fiji's exporter, N5 Viewer, Neuroglancer, COSEM and BigDataViewer.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.formats.bigdataviewer import open_setups
from gpurecon.io.formats.stored import Address, Stored, check_scene, micrometres, stacked
from gpurecon.io.formats.stores.chunks import ChunkedArray, ChunkFiles, open_with_tensorstore
from gpurecon.io.formats.stores.locations import Folder, LocalFolder, RemoteFolder, count_numbered

Attributes = dict[str, Any]
_BIGDATAVIEWER_STACK = re.compile(r"setup(\d+)/timepoint(\d+)/s0")
_VIEWER_CHANNEL = re.compile(r"c(\d+)/s0")
_MOST_UNNAMED_CHANNELS = 4  # a longer axis without a name is taken for planes


def open_image(root: Folder, scene: int, level: int = 0) -> Stored:
    names = list(_datasets(root) if isinstance(root, LocalFolder) else _usual_datasets(root))
    if not names:
        raise InputError(
            f"{root}: holds no N5 dataset that can be found; give the dataset's own path"
        )
    open_level = partial(_open_level, root, level)
    matches = filter(None, map(_BIGDATAVIEWER_STACK.fullmatch, names))
    if stacks := {(int(match[1]), int(match[2])): match[0] for match in matches}:
        return open_setups(root, scene, stacks, open_level)
    matches = filter(None, map(_VIEWER_CHANNEL.fullmatch, names))
    channel_names = [match[0] for match in sorted(matches, key=lambda match: int(match[1]))]
    if len(channel_names) == len(names) > 1:
        channels = [_open_level(root, 0, name) for name in channel_names]
        if len({(c.shape, c.dtype) for c in channels}) == 1 and "C" not in channels[0].axes:
            check_scene(root, scene, 1)
            channels = list(map(open_level, channel_names)) if level else channels
            return stacked("C", (len(channels),), lambda index: channels[index[0]])
    check_scene(root, scene, len(names))
    return replace(open_level(names[scene]), scenes=len(names))


def _open_level(root: Folder, level: int, name: str) -> Stored:
    """Open the dataset ``name``, or if that is the s0 of a pyramid, one of its levels."""
    finest = root / name
    if name.rpartition("/")[2] != "s0":
        return _open_dataset(finest)
    levels = count_numbered(lambda number: _is_dataset(finest.parent / f"s{number}"))
    return replace(_open_dataset(finest.parent / f"s{level}"), levels=levels)


def _open_dataset(folder: Folder) -> Stored:
    own, inherited = _attributes(folder), _inherited_attributes(folder)
    axes, name = _axes(inherited | own), folder.path.name
    decode = partial(open_with_tensorstore, folder, is_x_first=True, driver="n5")
    files = ChunkFiles(tuple(own["blockSize"][::-1]), _chunk_name, partial(_chunk_index, len(axes)))
    factors = _downsampling(name, own, inherited) or []
    return replace(
        ChunkedArray(folder, "attributes.json", decode, files).stored(axes[::-1]),
        spacing=_spacing(name, axes, own, inherited),
        downsampling=dict(zip(axes if len(factors) == len(axes) else "XYZ", factors, strict=False)),
        address=partial(_address, folder),
    )


def _address(dataset: Folder, axes: str, index: tuple[int, ...]) -> Address:
    """Return the address of a dataset, or of its pyramid if the group lists the levels."""
    group = _attributes(dataset.parent) if dataset.path.name == "s0" else {}
    is_listed = np.ndim(group.get("scales") or group.get("downsamplingFactors") or []) == 2
    names = (_inherited_attributes(dataset) | _attributes(dataset)).get("axes")
    names = tuple(names or "xyztc"[: len(axes)])
    folder = dataset.parent if is_listed else dataset
    return Address("n5", folder, axes[::-1], names, (0.5,) * len(axes), index[::-1])


def _chunk_name(index: Sequence[int]) -> str:
    return "/".join(map(str, index[::-1]))


def _chunk_index(axes: int, name: str) -> list[int] | None:
    parts = name.split("/")[::-1]
    return list(map(int, parts)) if len(parts) == axes and all(map(str.isdecimal, parts)) else None


def _axes(described: Attributes) -> str:
    """Return a letter for each axis, with x first."""
    sizes = described["dimensions"]
    names = described.get("axes") or _transform(described).get("axes", [])[::-1]
    if len(names) == len(sizes):
        return "".join((str(name) or "Q")[0].upper() for name in names)
    # Fiji's order is x, y, channel, z, time. It leaves out the last three where their size is 1.
    counts = {"C": "numChannels", "Z": "numSlices", "T": "numFrames"}
    of_fiji = "XY" + "".join(axis for axis, key in counts.items() if described.get(key, 1) > 1)
    if "numSlices" in described and len(of_fiji) == len(sizes):
        return of_fiji
    is_fijis_order = len(sizes) > 3 and (
        "pixelWidth" in described or sizes[2] <= _MOST_UNNAMED_CHANNELS < sizes[3]
    )
    return ("XYCZT" if is_fijis_order else "XYZCT")[: len(sizes)].ljust(len(sizes), "Q")


def _transform(described: Attributes) -> Attributes:
    """Return COSEM's description of one level, which lists z first, or an empty one."""
    transform = described.get("transform")
    return transform if isinstance(transform, dict) else {}


def _spacing(
    name: str, axes: str, own: Attributes, inherited: Attributes
) -> dict[str, float | None]:
    """Return the voxel size of the dataset ``name`` in µm, by axis letter."""
    described = inherited | own
    factors: Any = [1] * len(axes)
    if "scale" in (transform := _transform(own)):
        steps, units = transform["scale"][::-1], transform.get("units", [])[::-1]
    elif "pixelWidth" in own:
        steps = [own.get(f"pixel{side}") for side in ("Width", "Height", "Depth")]
        axes, units, factors = "XYZ", [own.get("pixelUnit", own.get("unit"))] * 3, [1] * 3
    elif "pixelResolution" in described:  # that of the level s0; a plain list is in µm
        pixel = described["pixelResolution"]
        pixel = pixel if isinstance(pixel, dict) else {"dimensions": pixel, "unit": "um"}
        steps, units = pixel.get("dimensions", []), [pixel.get("unit")] * len(axes)
        if "pixelResolution" not in own or "downsamplingFactors" in own:
            factors = _downsampling(name, own, inherited) or []
    else:
        steps, units = described.get("resolution", []), described.get("units", [])
        if "resolution" not in own:
            factors = _downsampling(name, own, inherited) or []
    if len(steps) == 3 < len(axes):  # only the axes of space are listed
        axes = "".join(axis for axis in axes if axis in "XYZ")
    return {
        axis: micrometres(step and step * factor, unit)
        for axis, step, factor, unit in zip(axes, steps, factors, units, strict=False)
    }


def _downsampling(name: str, own: Attributes, inherited: Attributes) -> list[float] | None:
    """Return how many voxels of the full resolution make one of a level's, or None if unstated."""
    if "downsamplingFactors" in own:
        return list(own["downsamplingFactors"])
    level = int(name[1:]) if re.fullmatch(r"s\d+", name) else 0
    if level == 0:
        return [1] * len(own["dimensions"])
    by_level = inherited.get("scales") or inherited.get("downsamplingFactors") or []
    return list(by_level[level]) if level < len(by_level) else None


def _attributes(folder: Folder) -> Attributes:
    return folder.json("attributes.json") or {}


def _is_dataset(folder: Folder) -> bool:
    """BigDataViewer gives its groups a dataType too, but no dimensions."""
    return _attributes(folder).keys() >= {"dataType", "dimensions"}


def _inherited_attributes(dataset: Folder) -> Attributes:
    """Return the attributes of the groups above a dataset. The nearest group's take precedence."""
    groups = dataset.ancestors()
    roots = (depth for depth, group in enumerate(groups, 1) if group.path.suffix.lower() == ".n5")
    inherited: Attributes = {}
    for group in groups[: next(roots, 2)]:  # without that suffix: a channel and its container
        inherited = _attributes(group) | inherited
    return inherited


def _datasets(root: LocalFolder) -> Iterator[str]:
    """Yield the names of a container's datasets, without the smaller levels s1, s2 and so on."""
    for place, folders, _ in os.walk(root.path):
        if _is_dataset(LocalFolder(Path(place))):
            folders.clear()  # its chunks
            yield Path(place).relative_to(root.path).as_posix()
        folders[:] = sorted(name for name in folders if not re.fullmatch(r"s[1-9]\d*", name))


def _usual_datasets(root: RemoteFolder) -> list[str]:
    """Return what `_datasets` does, as far as the names are those that the usual programs give."""

    def numbered(pattern: str) -> list[str]:
        count = count_numbered(lambda number: _is_dataset(root / pattern.format(number)))
        return [pattern.format(number) for number in range(count)]

    for name in (".", "s0"):
        if _is_dataset(root / name):
            return [name]
    setups = range(len(numbered("setup{}/timepoint0/s0")))
    stacks = [name for setup in setups for name in numbered(f"setup{setup}/timepoint{{}}/s0")]
    return stacks or numbered("c{}/s0")
