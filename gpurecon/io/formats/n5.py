"""N5, through TensorStore. Each dataset is a scene; of a pyramid, only the full resolution.

N5 lists x first, and leaves the meaning of the axes and the voxel size to each program. We read
the attributes of Fiji's exporter, N5 Viewer, Neuroglancer, COSEM and BigDataViewer.
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.formats.bigdataviewer import open_setups
from gpurecon.io.formats.stored import Stored, by_frames, check_scene, micrometres, vendor_reader
from gpurecon.structures.boxes import Box

Attributes = dict[str, Any]
_BIGDATAVIEWER_STACK = re.compile(r"setup(\d+)/timepoint(\d+)/s0")
_VIEWER_CHANNEL = re.compile(r"c(\d+)/s0")
_MOST_UNNAMED_CHANNELS = 4  # a longer axis without a name is taken for planes


def open_image(path: Path, scene: int) -> Stored:
    names = [folder.relative_to(path).as_posix() for folder in _datasets(path)]
    if not names:
        raise InputError(
            f"{path}: holds no N5 dataset; give the folder of a container or a dataset"
        )
    matches = filter(None, map(_BIGDATAVIEWER_STACK.fullmatch, names))
    if stacks := {(int(match[1]), int(match[2])): match[0] for match in matches}:
        return open_setups(path, scene, stacks, lambda name: _open_dataset(path / name))
    matches = filter(None, map(_VIEWER_CHANNEL.fullmatch, names))
    channel_names = [match[0] for match in sorted(matches, key=lambda match: int(match[1]))]
    if len(channel_names) == len(names) > 1:
        channels = [_open_dataset(path / name) for name in channel_names]
        if len({(c.shape, c.dtype) for c in channels}) == 1 and "C" not in channels[0].axes:
            check_scene(path, scene, 1)
            return _as_channels(channels)
    check_scene(path, scene, len(names))
    return replace(_open_dataset(path / names[scene]), scenes=len(names))


def _as_channels(channels: list[Stored]) -> Stored:
    """Stack datasets of one shape and type along a new first axis."""
    first = channels[0]
    read = by_frames(lambda index, box: channels[index[0]].read(box), 1, first.dtype)
    return replace(first, axes="C" + first.axes, shape=(len(channels), *first.shape), read=read)


def _open_dataset(folder: Path) -> Stored:
    place = {"driver": "n5", "kvstore": {"driver": "file", "path": str(folder)}}
    array = vendor_reader("tensorstore", folder).open(place, read=True).result().T
    own, inherited = _attributes(folder), _inherited_attributes(folder)
    axes = _axes(inherited | own)

    def read(box: Box) -> np.ndarray:
        return np.asarray(array[box].read().result())

    spacing = _spacing(folder.name, axes, own, inherited)
    return Stored(axes[::-1], array.shape, array.dtype.numpy_dtype, read, spacing)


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


def _attributes(folder: Path) -> Attributes:
    file = folder / "attributes.json"
    return dict(json.loads(file.read_text(encoding="utf-8"))) if file.is_file() else {}


def _inherited_attributes(dataset: Path) -> Attributes:
    """Return the attributes of the groups above a dataset. The nearest group's take precedence."""
    groups = dataset.resolve().parents
    roots = (depth for depth, group in enumerate(groups, 1) if group.suffix.lower() == ".n5")
    inherited: Attributes = {}
    for group in groups[: next(roots, 2)]:  # without that suffix: a channel and its container
        inherited = _attributes(group) | inherited
    return inherited


def _datasets(root: Path) -> Iterator[Path]:
    """Yield the folders of a container's datasets, without the smaller levels s1, s2 and so on."""
    for place, folders, _ in os.walk(root):
        # BigDataViewer gives its groups a dataType too, but no dimensions.
        if _attributes(Path(place)).keys() >= {"dataType", "dimensions"}:
            folders.clear()  # its chunks
            yield Path(place)
        folders[:] = sorted(name for name in folders if not re.fullmatch(r"s[1-9]\d*", name))
