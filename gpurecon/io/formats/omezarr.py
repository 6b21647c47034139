"""OME-Zarr 0.4 and 0.5, and plain Zarr arrays."""

from __future__ import annotations

import os
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from gpurecon.errors import InputError
from gpurecon.io.formats.stored import Stored, check_scene, micrometres, micrometres_per

_AXIS_OF_TYPE = {"time": "T", "channel": "C"}


def open_image(path: Path, scene: int) -> Stored:
    root = zarr.open(path, mode="r")
    scenes = [root] if _is_image(root) else _images_within(root, path)
    if not scenes:
        raise InputError(f"{path}: holds no array; give the folder of an image or of an array")
    check_scene(path, scene, len(scenes))
    node: Any = scenes[scene]
    spacing: dict[str, float | None] = {}
    origin: dict[str, float] = {}
    names: tuple[str, ...] = ()
    if isinstance(node, zarr.Array):
        array: Any = node
        labels = getattr(node.metadata, "dimension_names", None)
        labels = labels or node.attrs.get("_ARRAY_DIMENSIONS")
        known = isinstance(labels, list | tuple) and set(labels) <= set("tczyx")
        axes = "".join(labels).upper() if known else "TCZYX"[-array.ndim :]  # type: ignore[arg-type]
    else:
        ome = _ome_attributes(node)
        pyramid = ome["multiscales"][0]
        array = node[pyramid["datasets"][0]["path"]]
        axes, spacing, origin = _placement(pyramid, array.ndim)
        names = tuple(str(c.get("label", "")) for c in ome.get("omero", {}).get("channels", []))
    chunks = partial(_stored_chunks, path / array.path, array.shards or array.chunks)
    read = array.__getitem__
    return Stored(axes, array.shape, array.dtype, read, spacing, len(scenes), names, chunks, origin)


def _ome_attributes(group: Any) -> dict[str, Any]:
    attributes = dict(group.attrs)
    return dict(attributes.get("ome", attributes))  # 0.5 nests what 0.4 has at the top


def _is_image(node: Any) -> bool:
    return isinstance(node, zarr.Array) or "multiscales" in _ome_attributes(node)


def _images_within(group: Any, store: Path) -> list[Any]:
    """Return a converted file's series, a plate's wells, or the arrays of a plain group."""
    # Zarr's own listing warns of each plain file, such as bioformats2raw's metadata.
    names = [entry.name for entry in (store / group.path).iterdir() if entry.is_dir()]
    members = (group.get(name) for name in sorted(names, key=lambda name: (len(name), name)))
    nodes = (node for node in members if node is not None)
    nested = ([node] if _is_image(node) else _images_within(node, store) for node in nodes)
    return [image for images in nested for image in images]


def _placement(
    pyramid: dict[str, Any], count: int
) -> tuple[str, dict[str, float | None], dict[str, float]]:
    """Return the letters of ``count`` axes, and the spacing and the origin in µm by letter."""
    given = pyramid.get("axes", "tczyx"[-count:])
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in given]
    axes = "".join(_AXIS_OF_TYPE.get(a.get("type", ""), a["name"][0].upper()) for a in described)
    scale, shift = np.ones(count), np.zeros(count)
    for holder in (pyramid["datasets"][0], pyramid):
        for step in holder.get("coordinateTransformations", []):
            scale *= step.get("scale", 1)
            shift = shift * step.get("scale", 1) + step.get("translation", 0)
    sizes = (micrometres(s, axis.get("unit")) for s, axis in zip(scale, described, strict=True))
    shifts = (
        s * (micrometres_per(a.get("unit")) or 0) for s, a in zip(shift, described, strict=True)
    )
    return axes, dict(zip(axes, sizes, strict=True)), dict(zip(axes, shifts, strict=True))


def _stored_chunks(folder: Path, chunk: tuple[int, ...]) -> tuple[tuple[int, ...], np.ndarray]:
    """Return the chunk's shape, and the (m, axes) indices of the chunks that have a file."""
    key = re.compile(r"(?:c[./])?" + "[./]".join([r"(\d+)"] * len(chunk)))
    indices = [
        match.groups()
        for place, _, names in os.walk(folder, followlinks=True)
        for name in names
        if (match := key.fullmatch(Path(place, name).relative_to(folder).as_posix()))
    ]
    return chunk, np.array(indices, np.int64).reshape(-1, len(chunk))
