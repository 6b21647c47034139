"""Images and labels that a user gives in Python: a list or a torch `Dataset` of pairs."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, Dataset, IterableDataset

from gpurecon.blocks.input_state import take_probes
from gpurecon.errors import InputError
from gpurecon.imaging.tiling import sample_blocks
from gpurecon.io.atomic import PathLike, os_errors_explained
from gpurecon.io.images import open_volume, read_volume
from gpurecon.io.tracings.swc import TRACING_SUFFIXES, read_swc
from gpurecon.runtime.devices import host_array
from gpurecon.structures.forest import Forest
from gpurecon.structures.volume import Volume

_FORMS = "a folder, or a list or a torch Dataset of pairs (image, labels)"
_LABEL_KEYS = ("label", "labels")  # the first is MONAI's


@dataclass(frozen=True)
class GivenPair:
    """One image on the host, with its labels.

    Attributes
    ----------
    name
        Its place among the pairs, as in ``pair 0``.
    labels
        A tracing, a label image, or the file of a table of spine tips.
    known
        Nonzero where the labels are valid, or None if they are valid everywhere.
    """

    name: str
    volume: Volume
    labels: Forest | Volume | Path
    known: Volume | None

    @property
    def labels_name(self) -> Path:
        """The labels' file, or else the name by which messages refer to them."""
        return self.labels if isinstance(self.labels, Path) else Path(f"the labels of {self.name}")

    def digest(self) -> str:
        """Return a digest of all the labels, and of a few squares of the image and its spacing."""
        volume, labels = self.volume, self.labels
        digest = hashlib.sha256(repr((take_probes(volume), volume.voxel_size)).encode())
        if isinstance(labels, Forest):
            digest.update(labels.points.tobytes() + labels.parent.tobytes())
        elif isinstance(labels, Path):
            with os_errors_explained(labels):
                digest.update(labels.read_bytes())
        for mask in (labels, self.known):
            if isinstance(mask, Volume):
                for z in range(mask.shape[0]):  # a plane at a time, as it may be on disk
                    digest.update(np.asarray(mask.data[0, z]).tobytes())
        return digest.hexdigest()[:16]


@dataclass(frozen=True)
class GivenPairs:
    """Checked pairs, which stand wherever a training folder can."""

    pairs: list[GivenPair]

    def __str__(self) -> str:
        return "the pairs"


def folder_or_pairs(
    data: Any, task: str, voxel_size: Sequence[float] | None, axes: str | None
) -> PathLike | GivenPairs:
    """Return a folder's path as it is. Of anything else, read and check each pair once."""
    if isinstance(data, str | os.PathLike):
        return data
    pairs = []
    for index, item in enumerate(_items(data)):
        name = f"pair {index}"
        try:
            pairs.append(_checked_pair(name, item, task, voxel_size, axes))
        except InputError as error:
            raise InputError(f"{name}: {str(error).removeprefix('the array: ')}") from None
    if not pairs:
        raise InputError(f"there is nothing to train on; give {_FORMS}")
    return GivenPairs(pairs)


def _items(data: Any) -> Iterator[Any]:
    """Return an iterator over the items of a list, a data set or a generator."""
    if isinstance(data, DataLoader):
        raise InputError("expected a Dataset, not a DataLoader; give its dataset")
    if isinstance(data, Dataset):
        if not isinstance(data, Sized):
            raise InputError("the Dataset has no length, so it may never end; give a list of it")
        if not isinstance(data, IterableDataset):  # its indices need not raise at the end
            return (data[index] for index in range(len(data)))
    if not isinstance(data, Iterable) or isinstance(data, Mapping) or hasattr(data, "shape"):
        raise InputError(f"expected {_FORMS}, not a {type(data).__name__}")
    return iter(data)


def _checked_pair(
    name: str, item: Any, task: str, voxel_size: Sequence[float] | None, axes: str | None
) -> GivenPair:
    image, labels, known = _unpacked(item)
    if isinstance(image, str | os.PathLike):
        volume = read_volume(image, voxel_size=voxel_size, axes=axes)
    elif axes is not None:
        raise InputError("`axes` are for files; order an array's axes as (c, z, y, x)")
    else:
        volume = _on_host(open_volume(image, voxel_size), name)

    is_file = isinstance(labels, str | os.PathLike)
    if is_file and str(labels).lower().endswith(TRACING_SUFFIXES):
        labels = read_swc(labels)
    if isinstance(labels, Forest):
        if task != "neurites":
            raise InputError(f"a tracing does not label {task}; give a label image")
    elif is_file and task == "spines" and str(labels).lower().endswith(".csv"):
        labels = Path(labels)
    elif hasattr(labels, "nodes") or hasattr(labels, "iloc"):
        raise InputError(
            f"its labels are a {type(labels).__name__}; convert a tracing with Forest.from_navis "
            "or Forest.from_dataframe, and give spine tips as a CSV file"
        )
    else:
        labels = _label_image(labels, volume, "labels", name)
    if known is not None:
        known = _label_image(known, volume, "known voxels", name)
    return GivenPair(name, volume, labels, known)


def _unpacked(item: Any) -> tuple[Any, Any, Any]:
    """Return the image, the labels, and the known voxels or None, of a tuple or a dictionary."""
    if isinstance(item, Mapping):
        key = next((key for key in _LABEL_KEYS if key in item), None)
        if "image" not in item or key is None:
            raise InputError(f"has the keys {', '.join(map(str, item))}; it needs image and label")
        return item["image"], item[key], item.get("known")
    if not isinstance(item, tuple | list) or len(item) not in (2, 3):
        raise InputError(f"is a {type(item).__name__}, and no pair; give [(image, labels), ...]")
    return item[0], item[1], item[2] if len(item) == 3 else None


def _label_image(labels: Any, image: Volume, what: str, name: str) -> Volume:
    """Open an array or a file of whole numbers in the shape of ``image``."""
    try:
        volume = _on_host(open_volume(labels), f"the {what} of {name}")
    except InputError as error:
        raise InputError(f"its {what}: {str(error).removeprefix('the array: ')}") from None
    if volume.data.shape != (1, *image.shape):
        raise InputError(
            f"its {what} have shape {tuple(volume.data.shape)}; they must be one channel of the "
            f"image's shape {image.shape}"
        )
    if volume.data.dtype.kind == "f":
        blocks = sample_blocks(volume.data, side=64, most=8)
        if any((block % 1 > 0).any() for block in blocks):
            raise InputError(
                f"its {what} hold fractions, as a distance field does; give a Forest or a mask"
            )
    return volume


def _on_host(volume: Volume, name: str) -> Volume:
    """Return a volume with NumPy's types, which messages call ``name`` unless it has a file."""
    return replace(volume, data=host_array(volume.data), source=volume.source or name)
