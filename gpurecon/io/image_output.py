"""Images that open in Fiji and napari with the right axes and voxel size."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from gpurecon.errors import InputError
from gpurecon.imaging.tiling import occupied_blocks
from gpurecon.io.arrays import volume_on_host
from gpurecon.io.atomic import PathLike, whole_file
from gpurecon.io.formats.stored import ORIGIN_KEY
from gpurecon.io.formats.stores.pyramid_output import CHUNK_VOX, PyramidWriter
from gpurecon.structures.boxes import Box, grid_box, grid_shape
from gpurecon.structures.trees import VoxelSize
from gpurecon.structures.volume import PartialSize

__all__ = ["write_volume"]

Writer = Callable[[Box, np.ndarray], None]
_IMAGEJ_TYPES = ("uint8", "uint16", "float32")
_LARGEST_CLASSIC_TIFF = 2**32 - 2**25  # 4 GB, less room for the headers


def write_volume(
    path: PathLike,
    image: Any,
    *,
    voxel_size: Sequence[float] | None = None,
    provenance: dict[str, Any] | None = None,
    labels: bool | None = None,
) -> None:
    """Write a `Volume` or array as TIFF or OME-Zarr, by the suffix of ``path``.

    Values are never narrowed: labels of 32 bits stay so, in an OME-TIFF. 64-bit integers, which
    viewers cannot open, become 32-bit if they fit. A mask becomes 0 and 1 in 8 bits.

    Parameters
    ----------
    path
        A name that ends in ``.tif`` or ``.zarr``.
    image
        A `Volume` or an array.
    voxel_size
        (z, y, x) in µm, in place of the volume's own.
    provenance
        Plain values to keep in the file.
    labels
        Whether it holds labels. In OME-Zarr they are marked so, and a coarser level takes the
        commonest value where an image's takes the mean. By default, masks and integers of 32 bits
        or more are labels, and smaller integers are neither marked nor averaged.
    """
    volume = volume_on_host(image, voxel_size)
    data = volume.data
    # One voxel gives NumPy's type even for a tensor, and its name drops the byte order.
    dtype = np.dtype(np.asarray(data[:1, :1, :1, :1]).dtype.name)
    if labels is None and (dtype.kind == "b" or (dtype.kind in "iu" and dtype.itemsize >= 4)):
        labels = True
    if dtype.kind == "b":
        dtype = np.dtype(np.uint8)
    elif dtype.kind in "iu" and dtype.itemsize == 8:
        data = np.asarray(data)
        dtype = np.dtype(np.uint32 if data.min() >= 0 else np.int32)
        if data.min() < np.iinfo(dtype).min or data.max() > np.iinfo(dtype).max:
            raise InputError(f"{path}: values need over 32 bits; renumber the labels from 1")
    if labels and dtype.kind == "f":
        raise InputError(f"{path}: labels must be integers, not {dtype}; convert them")
    provenance = {**volume.part_record(), **(provenance or {})}
    size, origin = volume.voxel_size, volume.origin
    with image_writer(path, data.shape, dtype, size, provenance, origin, labels=labels) as write:
        for core in _boxes_to_write(data):
            box = (slice(0, data.shape[0]), *core)
            write(box, np.asarray(data[box]).astype(dtype, copy=False))


def _boxes_to_write(data: Any) -> Iterator[Box]:
    """Yield (z, y, x) boxes that cover an image, without those that a sparse one leaves at 0."""
    side, shape = 2 * CHUNK_VOX, data.shape[1:]
    indices: Iterable[Any] = np.ndindex(grid_shape(shape, side))
    if (occupied := occupied_blocks(data, side)) is not None:
        stored = set(map(tuple, occupied.tolist()))
        absent = next((i for i in np.ndindex(grid_shape(shape, side)) if i not in stored), None)
        if absent is None or not np.asarray(data[:, *np.multiply(absent, side)]).any():
            indices = occupied
    return (grid_box(index, side, shape) for index in indices)


def check_image_name(path: PathLike) -> None:
    """Refuse a name of an unknown format, or a folder that holds anything but our own store."""
    target = Path(path)
    if target.suffix.lower() not in (".tif", ".tiff", ".zarr"):
        raise InputError(f"{path}: images are written as .tif or .zarr; use one of those")
    if target.is_dir() and any(target.iterdir()) and not is_our_store(target):
        raise InputError(f"{path}: is a folder with other content; choose another name")


@contextmanager
def image_writer(
    path: PathLike,
    shape: Sequence[int],
    dtype: np.dtype,
    voxel_size: PartialSize | None,
    provenance: dict[str, Any] | None = None,
    origin: VoxelSize | None = None,
    *,
    labels: bool | None = None,
) -> Iterator[Writer]:
    """Yield a function that fills a (c, z, y, x) image box by box. What is not written is 0.

    The file appears under its name only when the ``with`` block ends without an error.
    ``labels`` is as for `write_volume`.
    """
    check_image_name(path)
    record = {**(provenance or {}), **({ORIGIN_KEY: list(origin)} if origin else {})}
    size = voxel_size or (None,) * 3
    with whole_file(path) as draft:
        if Path(path).suffix.lower() != ".zarr":
            yield _create_tiff(draft, tuple(shape), dtype, size, record)
            return
        blends = labels is False or dtype.kind == "f"
        store = PyramidWriter(
            draft, shape, dtype, size, record, is_labels=bool(labels), blends=blends
        )
        yield store.write
        store.finish()


def is_our_store(folder: Path) -> bool:
    """Return whether a folder is a Zarr store that gpurecon wrote."""
    attributes = folder / ".zattrs"
    return attributes.is_file() and b'"gpurecon"' in attributes.read_bytes()


def _create_tiff(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, size: PartialSize, record: dict[str, Any]
) -> Writer:
    """Create an empty TIFF, in ImageJ's format if it can hold the image and else as OME-TIFF."""
    z, y, x = size
    stored_shape = (shape[1], shape[0], *shape[2:])  # z comes before the channels
    is_large = np.prod(shape, dtype=float) * dtype.itemsize > _LARGEST_CLASSIC_TIFF
    metadata: dict[str, Any] = {"axes": "ZCYX"}
    options: dict[str, Any] = {"metadata": metadata, "photometric": "minisblack"}
    # ImageJ's own format cannot say that the spacing of a stack is unknown.
    suits_imagej = size == (None,) * 3 or bool(y and x and (z or shape[1] == 1))
    if dtype.name in _IMAGEJ_TYPES and suits_imagej and not is_large:
        metadata["Info"] = json.dumps(record)
        if y and x:
            metadata.update({"unit": "um", **({"spacing": z} if z else {})})
            options["resolution"] = (1 / x, 1 / y)
        options["imagej"] = True
    else:
        metadata["Description"] = json.dumps(record)
        metadata.update({f"PhysicalSize{a}": s for a, s in zip("ZYX", size, strict=True) if s})
        options.update(ome=True, bigtiff=bool(is_large))
    place = tifffile.imwrite(path, shape=stored_shape, dtype=dtype, returnoffset=True, **options)
    assert place is not None
    data_offset = place[0]

    def write(box: Box, block: np.ndarray) -> None:
        np.memmap(path, dtype, "r+", data_offset, stored_shape).swapaxes(0, 1)[box] = block

    return write
