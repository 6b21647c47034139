"""OME-Zarr 0.4 and 0.5, and plain Zarr arrays. Zarr decodes them on disk, TensorStore at a URL."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.formats.stored import Address, Stored, check_scene, micrometres, micrometres_per
from gpurecon.io.formats.stores.chunks import (
    ChunkedArray,
    ChunkFiles,
    Decoder,
    open_with_tensorstore,
)
from gpurecon.io.formats.stores.locations import Folder, LocalFolder, count_numbered
from gpurecon.structures.parts import IMAGE_ORIGIN_KEY

_AXIS_OF_TYPE = {"time": "T", "channel": "C"}
_AXIS_OF_LABEL = {**{axis.lower(): axis for axis in "TCZYX"}, **_AXIS_OF_TYPE, "channels": "C"}
_DEEPEST_GROUP = 16  # a plate's images lie 3 deep


@dataclass(frozen=True)
class _Node:
    """A group or an array. ``array`` is the content of an array's metadata file."""

    folder: Folder
    attributes: dict[str, Any]
    array: dict[str, Any] | None = None

    @classmethod
    def at(cls, folder: Folder) -> _Node | None:
        if (metadata := folder.json("zarr.json")) is not None:
            is_array = metadata.get("node_type") == "array"
            return cls(folder, metadata.get("attributes", {}), metadata if is_array else None)
        array, attributes = folder.json(".zarray"), folder.json(".zattrs")
        exists = array is not None or attributes is not None or folder.has(".zgroup")
        return cls(folder, attributes or {}, array) if exists else None

    @property
    def ome(self) -> dict[str, Any]:
        return dict(self.attributes.get("ome", self.attributes))  # 0.5 nests what 0.4 has on top


def open_image(folder: Folder, scene: int, level: int = 0) -> Stored:
    scenes = _images_within(_Node.at(folder), 0)
    if not scenes:
        raise InputError(f"{folder}: holds no array; give the folder of an image or of an array")
    check_scene(folder, scene, len(scenes))
    node = scenes[scene]
    if node.array is not None:
        return replace(_open_array(node), scenes=len(scenes))

    pyramid = node.ome["multiscales"][0]
    datasets = pyramid["datasets"]
    array = _Node.at(node.folder / datasets[level]["path"])
    if array is None or array.array is None:
        raise InputError(f"{node.folder}: lacks its level {level}; copy the store again")
    stored = _open_array(array)
    given = pyramid.get("axes", "tczyx"[-len(stored.shape) :])
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in given]
    axes = "".join(_AXIS_OF_TYPE.get(a.get("type", ""), a["name"][0].upper()) for a in described)
    units = [axis.get("unit") for axis in described]
    names = [axis["name"] + "'" * (axis.get("type") == "channel") for axis in described]
    scale, shift = _transform([datasets[0], pyramid], len(stored.shape))
    level_scale, level_shift = _transform([datasets[level], pyramid], len(stored.shape))
    record = node.attributes.get("gpurecon", {})
    shift_um = shift * [micrometres_per(unit) or 0 for unit in units]
    stored = replace(
        stored,
        axes=axes,
        spacing=dict(zip(axes, map(micrometres, scale, units), strict=True)),
        origin=dict(zip(axes, shift_um, strict=True)),
        channel_names=tuple(
            str(channel.get("label", ""))
            for channel in node.ome.get("omero", {}).get("channels", [])
        ),
        scenes=len(scenes),
        image_origin=dict(zip("ZYX", record.get(IMAGE_ORIGIN_KEY, ()), strict=False)),
        levels=len(datasets),
        address=partial(_address, node.folder, names, shift / np.where(scale, scale, 1)),
    )
    if np.array_equal(level_scale, scale) or not scale.all():  # the shapes must tell the factors
        return stored
    steps = datasets[level].get("coordinateTransformations", [])
    first_centre = dict(zip(axes, (level_shift - shift) / scale, strict=True))
    return replace(
        stored,
        downsampling=dict(zip(axes, level_scale / scale, strict=True)),
        first_centre=first_centre if any("translation" in step for step in steps) else {},
    )


def _transform(holders: list[dict[str, Any]], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the scale and the translation of ``count`` axes, after all ``holders``' steps."""
    scale, shift = np.ones(count), np.zeros(count)
    for holder in holders:
        for step in holder.get("coordinateTransformations", []):
            scale *= step.get("scale", 1)
            shift = shift * step.get("scale", 1) + step.get("translation", 0)
    return scale, shift


def _images_within(node: _Node | None, depth: int) -> list[_Node]:
    """Return an image itself, or else a file's series, a plate's wells or a group's arrays."""
    if node is None:
        return []
    if node.array is not None or "multiscales" in node.ome:
        return [node]
    if depth == _DEEPEST_GROUP:
        raise InputError(f"{node.folder}: lies {depth} groups deep; give the folder of the image")
    names = sorted(_member_names(node), key=lambda name: [(len(n), n) for n in name.split("/")])
    members = (_Node.at(node.folder / name) for name in names)
    return [image for member in members for image in _images_within(member, depth + 1)]


def _member_names(group: _Node) -> list[str]:
    """List a group's folders. At a URL, those are the ones that OME names or numbers."""
    folder = group.folder
    if isinstance(folder, LocalFolder):
        return [entry.name for entry in folder.path.iterdir() if entry.is_dir()]
    named = group.ome.get("plate", {}).get("wells") or group.ome.get("well", {}).get("images")
    if named:
        return [member["path"] for member in named]
    return list(map(str, range(count_numbered(lambda number: _Node.at(folder / str(number))))))


def _open_array(node: _Node) -> Stored:
    folder, metadata = node.folder, node.array or {}
    is_version_3 = metadata.get("zarr_format") == 3
    if isinstance(folder, LocalFolder):
        decode = partial(_open_with_zarr, folder)
    else:
        decode = partial(open_with_tensorstore, folder, driver="zarr3" if is_version_3 else "zarr")
    name = "zarr.json" if is_version_3 else ".zarray"
    array = ChunkedArray(folder, name, decode, _chunk_files(metadata))
    labels = metadata.get("dimension_names") or node.attributes.get("_ARRAY_DIMENSIONS")
    rank, prefix = len(metadata["shape"]), "dim_" if is_version_3 else "d"
    labels = labels if isinstance(labels, list) and len(labels) == rank else [None] * rank
    axes = "".join(_AXIS_OF_LABEL.get(str(label).lower(), "") for label in labels)
    axes = axes if len(axes) == rank else "TCZYX"[-rank:]
    names = [label or f"{prefix}{number}" for number, label in enumerate(labels)]
    return replace(array.stored(axes), address=partial(_address, folder, names, np.full(rank, 0.5)))


def _address(
    folder: Folder, names: list[str], first_centre: np.ndarray, axes: str, index: tuple[int, ...]
) -> Address:
    return Address("zarr", folder, axes, tuple(names), tuple(first_centre.tolist()), index)


def _open_with_zarr(folder: LocalFolder) -> Decoder:
    """Open an array with Zarr's own library, which has more codecs than TensorStore."""
    import zarr

    array: Any = zarr.open_array(folder.path, mode="r")
    return Decoder(array.shape, array.dtype, array.chunks, array.fill_value or 0, array.__getitem__)


def _chunk_files(metadata: dict[str, Any]) -> ChunkFiles:
    """Return how an array's chunks, or its shards if it has any, are named."""
    prefix: list[str] = []
    if "chunks" in metadata:
        shape, separator = metadata["chunks"], metadata.get("dimension_separator") or "."
    else:
        shape = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        encoding = metadata["chunk_key_encoding"]
        encoding = encoding if isinstance(encoding, dict) else {"name": encoding}
        prefix, usual = ([], ".") if encoding["name"] == "v2" else (["c"], "/")
        separator = encoding.get("configuration", {}).get("separator", usual)
    pattern = re.compile(r"(?:c[./])?" + "[./]".join([r"(\d+)"] * len(shape)))

    def name(index: Sequence[int]) -> str:
        return str(separator.join([*prefix, *map(str, index)]))

    def index(name: str) -> list[int] | None:
        return list(map(int, match.groups())) if (match := pattern.fullmatch(name)) else None

    return ChunkFiles(tuple(shape), name, index)
