"""Reading an image of any format as a lazy (c, z, y, x) `Volume`."""

from __future__ import annotations

import importlib
import logging
import math
import os
import re
import threading
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike
from gpurecon.io.colour import ColourPicture
from gpurecon.io.formats.stored import Stored, check_scene, reader_errors
from gpurecon.io.formats.tiff.interleaving import apparent_channels, split_pages
from gpurecon.io.voxel_sizes import credible_size
from gpurecon.structures.boxes import Box, Occupancy, box_shape
from gpurecon.structures.trees import VoxelSize
from gpurecon.structures.volume import LazyArray, Volume, as_volume, checked_voxel_size

__all__ = ["read_volume"]

logger = logging.getLogger(__name__)

LARGEST_SIDE = 1 << 21  # so that three indices pack into 63 bits
LARGEST_VOXELS = 1 << 52  # which float64 still counts exactly
_FORMAT_OF_SUFFIX = {
    **dict.fromkeys([".tif", ".tiff", ".btf", ".tf8", ".tf2", ".lsm"], "tiff"),
    **dict.fromkeys([".v3draw", ".v3dpbd", ".raw"], "vaa3d"),
    ".czi": "czi",
    ".lif": "lif",
    ".nd2": "nikon",
    ".ims": "imaris",
    ".png": "png",
    **dict.fromkeys([".jpg", ".jpeg"], "jpeg"),
    **dict.fromkeys([".nrrd", ".nhdr"], "nrrd"),
    **dict.fromkeys([".nii", ".nii.gz"], "nifti"),
    **dict.fromkeys([".h5", ".hdf5", ".hdf"], "hdf5"),
}
IMAGE_SUFFIXES = (*_FORMAT_OF_SUFFIX, ".zarr", ".n5")
_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")  # a folder with one of these is a Zarr store
# The letters of `Stored.axes` that make each axis of a volume. Colour samples count as channels.
_OUTPUT_AXES = ("CS", "Z", "Y", "X")


def read_volume(
    path: PathLike,
    *,
    axes: str | None = None,
    scene: int | None = None,
    time: int | None = None,
    voxel_size: Sequence[float] | None = None,
) -> Volume:
    """Open an image file, a Zarr store or a folder of slices. Voxels are read when indexed.

    Parameters
    ----------
    axes
        The file's axes in its own order, such as ``"ZCYX"``, if its metadata is wrong or missing.
        ``"ZC2YX"`` means that two channels take turns from page to page.
    scene, time
        Which to take, from 0. By default the first, with a note if there are more.
    voxel_size
        (z, y, x) or (y, x) in µm, in place of the file's.

    Returns
    -------
    A `Volume`.
    """
    file = _ImageFile(Path(path).absolute(), str(path), axes, scene or 0, time or 0)
    stored = file.stored
    shape = tuple(file.count(letters) for letters in _OUTPUT_AXES)
    times = file.count("T")
    scenes = stored.scenes * file.count("M")
    if max(shape) > LARGEST_SIDE or math.prod(shape) > LARGEST_VOXELS:
        raise InputError(
            f"{path}: claims {' × '.join(map(str, shape))} voxels, over the limit of "
            f"{LARGEST_SIDE} a side or 2^52 in all; its header is probably damaged"
        )
    if not 0 <= file.time < times:
        raise InputError(f"{path}: has no time {time}; choose `time` from 0 to {times - 1}")
    for name, chosen, count in (("scene", scene, scenes), ("time", time, times)):
        if chosen is None and count > 1:
            logger.warning("%s: has %d %ss; taking the first (see `%s`)", path, count, name, name)
    if file.has_unlabelled_pages:
        _warn_of_interleaving(stored, str(path))
    size = credible_size(stored.spacing, str(path)) if voxel_size is None else voxel_size
    data = LazyArray(shape, stored.dtype.newbyteorder("="), file.read, file.occupancy)
    is_rgb = file.count("S") == shape[0] == 3
    return (ColourPicture if is_rgb else Volume)(
        data,
        voxel_size=checked_voxel_size(size),
        source=str(path),
        channel_names=stored.channel_names,
        times=times,
        scenes=scenes,
        origin=_position(stored.origin),
        stage_corner=_position(stored.stage_corner),
    )


def _position(by_axis: Mapping[str, float]) -> VoxelSize | None:
    """Return (z, y, x) from values by axis letter, or None if all are zero or missing."""
    z, y, x = (float(by_axis.get(axis, 0)) for axis in "ZYX")
    return (z, y, x) if z or y or x else None


def _warn_of_interleaving(stored: Stored, name: str) -> None:
    """Warn if the pages of a stack look like channels that alternate."""
    with suppress(InputError), reader_errors(name):  # damage is reported when it is read
        if (count := apparent_channels(stored)) > 1:
            logger.warning(
                '%s: its pages look like %d channels that take turns; if so, use `axes="ZC%dYX"`',
                name,
                count,
                count,
            )


def open_volume(image: Any, voxel_size: Sequence[float] | None = None) -> Volume:
    """Return a path, `Volume`, array or tensor as a `Volume`. ``voxel_size`` overrides its own."""
    if isinstance(image, str | os.PathLike):
        return read_volume(image, voxel_size=voxel_size)
    return as_volume(image, voxel_size)


def source_of(given: Any) -> str | None:
    """Return the path that an input came from, if any."""
    return str(given) if isinstance(given, str | os.PathLike) else getattr(given, "source", None)


@dataclass
class _ImageFile:
    """One scene and time of a file. Pickling it sends the path, and the receiver opens that."""

    path: Path
    name: str
    axes: str | None
    scene: int
    time: int

    def __post_init__(self) -> None:
        self._lock = threading.Lock()  # readers seek in one shared file
        self._token = uuid.uuid4().hex

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopened, (self._token, self.path, self.name, self.axes, self.scene, self.time)

    @cached_property
    def stored(self) -> Stored:
        """The opened scene, with a known letter for each axis that is longer than 1."""
        with reader_errors(self.name):
            module = importlib.import_module(f"gpurecon.io.formats.{self._format_name()}")
            stored = module.open_image(self.path, 0)
            positions = math.prod(_sizes(stored, "M"))
            check_scene(self.path, self.scene, stored.scenes * positions)
            if self.scene >= positions:
                stored = module.open_image(self.path, self.scene // positions)
        stored, axes = self._with_channels_split(stored)
        self.has_unlabelled_pages = axes is None and stored.axes in ("QYX", "IYX")
        return replace(stored, axes=self._explained_axes(stored, axes))

    def count(self, letters: str) -> int:
        """Return the product of the sizes of the axes with any of these letters."""
        return math.prod(_sizes(self.stored, letters))

    def read(self, box: Box) -> np.ndarray:
        """Read a (c, z, y, x) box of the chosen scene and time."""
        stored = self.stored
        spans = dict(zip("CZYX", box, strict=True))
        # With both channels and colour samples, all are read and merged, and then chosen from.
        has_both = sum(size > 1 for size in _sizes(stored, "CS")) > 1
        index = []
        for axis, size in zip(stored.axes, stored.shape, strict=True):
            if size == 1 or (axis in "CS" and has_both):
                index.append(slice(0, size))
            elif axis in "TM":
                place = self.time if axis == "T" else self.scene % size
                index.append(slice(place, place + 1))
            else:
                index.append(spans["C" if axis == "S" else axis])
        with self._lock, reader_errors(self.name):
            block = np.asarray(stored.read(tuple(index)), stored.dtype.newbyteorder("="))
        # Any other axis has size 1 by now. It sorts to the front, and the reshape drops it.
        order = np.argsort(["CSZYX".find(axis) for axis in stored.axes], kind="stable")
        block = block.transpose(order).reshape(-1, *box_shape(box[1:]))
        return block[box[0]] if has_both else block

    def occupancy(self) -> Occupancy | None:
        """Return which chunks a sparse store holds, or None for any other file."""
        return self._occupancy

    @cached_property
    def _occupancy(self) -> Occupancy | None:
        stored = self.stored
        if stored.stored_chunks is None or not set("ZYX") <= set(stored.axes):
            return None
        chunk, indices = stored.stored_chunks()
        columns = [stored.axes.index(axis) for axis in "ZYX"]
        return Occupancy(tuple(chunk[c] for c in columns), np.unique(indices[:, columns], axis=0))

    def _format_name(self) -> str:
        """Return the name of the module in `formats/` that reads the file."""
        if self.path.is_dir():
            if (self.path / "attributes.json").exists() or self.path.suffix.lower() == ".n5":
                return "n5"
            is_zarr = any((self.path / mark).exists() for mark in _ZARR_MARKS)
            return "omezarr" if is_zarr else "slices"
        self.path.open("rb").close()  # raises the system's own error, which a reader would hide
        for suffix, name in _FORMAT_OF_SUFFIX.items():
            if self.path.name.lower().endswith(suffix):
                return name
        raise InputError(
            f"{self.name}: not a known image format; give a Zarr or N5 store, a folder of slices, "
            f"or one of {' '.join(_FORMAT_OF_SUFFIX)}"
        )

    def _with_channels_split(self, stored: Stored) -> tuple[Stored, str | None]:
        """Split the pages into channels, if the user's axes are like ZC2YX.

        Also return the user's axes that are still to be applied, which is None after a split.
        """
        if not (match := re.fullmatch(r"([ZT])C(\d+)YX", (self.axes or "").upper())):
            return stored, self.axes
        pages = [axis for axis, size in enumerate(stored.shape[:-2]) if size > 1]
        if len(pages) != 1 or not int(match[2]) or stored.shape[pages[0]] % int(match[2]):
            raise InputError(
                f"{self.name}: its sizes {stored.shape} are no pages of {match[2]} channels; "
                "check `axes`"
            )
        return split_pages(stored, pages[0], int(match[2]), match[1]), None

    def _explained_axes(self, stored: Stored, axes: str | None) -> str:
        """Return the user's axes, or the file's with unknown ones taken as z, channel and time."""
        advice = f"its axes are {stored.axes} with sizes {stored.shape}"
        long_axes = [place for place, size in enumerate(stored.shape) if size > 1]
        if axes is None:
            letters = list(stored.axes)
            spare = [axis for axis in "TCZ" if axis not in stored.axes]  # given out from the end
            for place in reversed(long_axes):
                if letters[place] not in "TMCSZYX" and spare:
                    letters[place] = spare.pop()
        elif len(axes) == len(stored.shape):
            letters = list(axes.upper())
        else:  # axes of size 1 may be left out
            given = dict(zip(long_axes, axes.upper(), strict=False))
            fits = len(axes) == len(long_axes)
            letters = [given.get(place, "Q") if fits else "Q" for place in range(len(stored.shape))]
        named = [letters[place] for place in long_axes]
        if len(set(named)) < len(named) or not set(named) <= set("TMCSZYX"):
            raise InputError(f"{self.name}: {advice}; name each once, from TCZYX, with `axes`")
        return "".join(letters)


@lru_cache(maxsize=2)
def _reopened(token: str, *arguments: Any) -> _ImageFile:
    """Open a file once in each worker, however many of its blocks that worker is sent."""
    return _ImageFile(*arguments)


def _sizes(stored: Stored, letters: str) -> list[int]:
    return [size for axis, size in zip(stored.axes, stored.shape, strict=True) if axis in letters]
