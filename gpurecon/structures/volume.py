"""An image with its voxel size, whether in memory or still on disk."""

from __future__ import annotations

import hashlib
import math
import operator
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from gpurecon.errors import InputError, SettingsError
from gpurecon.structures.boxes import Box, Occupancy, box_origin, box_shape, moved_box
from gpurecon.structures.parts import (
    IMAGE_ORIGIN_KEY,
    Region,
    Sampling,
    checked_region,
    image_origin,
    occupancy_within,
)
from gpurecon.structures.trees import Trees, Units, VoxelSize

__all__ = ["Volume"]

_NARROWEST_PLANE_VOX = 8  # a narrower image has its axes mixed up

PartialSize = tuple[float | None, float | None, float | None]  # None along an unknown axis
# Methods of NumPy's arrays that a lazy array offers too, by reading itself whole.
_WHOLE_ARRAY_METHODS = ("astype", "max", "mean", "min", "std", "sum")


class LostInputError(InputError):
    """An input vanished, changed or stopped answering while it was read.

    Unlike a damaged chunk, this spoils all further reading, so a run should stop at once.
    """


@dataclass(frozen=True, eq=False)
class LazyArray(NDArrayOperatorsMixin):
    """An array that is read when it is indexed, and gives NumPy arrays.

    ``read`` takes one slice for each axis. ``occupancy`` tells, for a sparse store, where in the
    last three axes anything is stored. The array can be pickled if both functions can.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]
    occupancy: Callable[[], Occupancy | None] | None = None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"LazyArray({self.shape}, {self.dtype})"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, /, *inputs: Any, **options: Any) -> Any:
        loaded = (value[...] if isinstance(value, LazyArray) else value for value in inputs)
        return getattr(ufunc, method)(*loaded, **options)

    def __getattr__(self, name: str) -> Any:
        if name in _WHOLE_ARRAY_METHODS:
            return getattr(self[...], name)
        raise AttributeError(f"a lazy array has no '{name}'; load it with numpy.asarray")

    def __getitem__(self, index: Any) -> np.ndarray:
        index = index if isinstance(index, tuple) else (index,)
        if not all(isinstance(i, int | np.integer | slice) or i is ... for i in index):
            return self[...][index]
        # Expand the ellipsis, which stands at the end if there is none, to whole axes.
        ellipsis = index.index(...) if ... in index else len(index)
        before, after = index[:ellipsis], index[ellipsis + 1 :]
        index = (*before, *[slice(None)] * (self.ndim - len(before) - len(after)), *after)
        if len(index) > self.ndim:
            raise IndexError(f"too many indices for an array of shape {self.shape}")
        box, within = zip(*map(_split_index, index, self.shape), strict=True)
        is_empty = 0 in box_shape(box)
        block = np.zeros(box_shape(box), self.dtype) if is_empty else self.read(box)
        return block[within]

    def layer(self, index: int) -> LazyArray:
        """Return ``self[index]`` as a lazy array, without reading it."""
        return LazyArray(self.shape[1:], self.dtype, _Layer(self.read, index), self.occupancy)


def mapped(image: Any, function: Callable[[np.ndarray], np.ndarray]) -> LazyArray:
    """Return a lazy float32 view of an array, which applies ``function`` to what is read."""
    read, occupancy = partial(_read_mapped, image, function), getattr(image, "occupancy", None)
    return LazyArray(tuple(image.shape), np.dtype(np.float32), read, occupancy)


def _read_mapped(image: Any, function: Callable[[np.ndarray], np.ndarray], box: Box) -> np.ndarray:
    return np.asarray(function(np.asarray(image[box])), np.float32)


@dataclass(frozen=True)
class _Layer:
    """Reads one index of the first axis. Unlike a closure, it can be pickled."""

    read: Callable[[Box], np.ndarray]
    index: int

    def __call__(self, box: Box) -> np.ndarray:
        return self.read((slice(self.index, self.index + 1), *box))[0]


def _cropped(data: Any, box: Box) -> Any:
    """Return a (z, y, x) box of all channels of a volume's data, without reading it."""
    if _is_in_memory(data):
        return data[:, *box]
    occupancy = getattr(data, "occupancy", None)
    return LazyArray(
        (data.shape[0], *box_shape(box)),
        data.dtype,
        partial(_read_moved, data, (0, *box_origin(box))),
        occupancy and partial(occupancy_within, occupancy, box),
    )


def _read_moved(data: Any, offset: Sequence[int], box: Box) -> np.ndarray:
    return np.asarray(data[moved_box(box, offset)])


def _split_index(index: int | slice, size: int) -> tuple[slice, int | slice]:
    """Split an index on an axis of ``size`` into the span to read and an index into that span."""
    if not isinstance(index, slice):
        place = range(size)[operator.index(index)]
        return slice(place, place + 1), 0
    span = range(size)[index]
    if not span:
        return slice(0, 0), slice(None)
    return slice(min(span[0], span[-1]), max(span[0], span[-1]) + 1), slice(None, None, span.step)


class ImageFile(Protocol):
    """What a `Volume` asks of its file: one level of one scene and time. It can be pickled."""

    @property
    def data(self) -> LazyArray: ...
    @property
    def levels(self) -> int: ...
    @property
    def sampling(self) -> Sampling: ...
    @property
    def chunk_shape(self) -> tuple[int, ...] | None: ...
    @property
    def image_origin(self) -> list[float] | None: ...
    def at_level(self, level: int) -> ImageFile: ...
    def prefetch(self, box: Box) -> None: ...
    def fingerprint(self) -> str: ...


@dataclass(frozen=True, eq=False)
class Part:
    """How a volume was taken from the ``whole`` image at its finest level.

    ``region`` is in the voxels of that, and ``box`` is the same in the voxels of ``level``.
    ``sampling`` places the part's own voxels in the whole.
    """

    whole: Volume
    level: int
    region: Box | None
    box: Box
    sampling: Sampling


@dataclass(frozen=True, eq=False)
class Volume:
    """One time point of one scene.

    Attributes
    ----------
    data : (c, z, y, x)
        An array or tensor; one with fewer axes gains them in front, and a batch of one loses its
        first. From a file, it is read only where it is indexed; ``numpy.asarray`` reads it all.
    voxel_size : (z, y, x) in µm, or None
        An axis that the file does not calibrate is None.
    source
        The path or URL that it was read from. A URL lacks its password and query.
    channel_names
        The channels' names, as far as the file gives them.
    times, scenes
        The numbers of time points and of scenes that the file holds.
    origin : (z, y, x) in µm, or None
        Where the first voxel lies, if the image is translated. Positions in µm include it.
    stage_corner : (z, y, x) in µm, or None
        The first corner of an Imaris file on the stage, for reading points that Imaris exported.
    file, part
        Set by `read_volume`, and by `region` and `level`.

    Examples
    --------
    >>> volume = Volume(np.zeros((4, 5, 6)), (1, 0.5, 0.5))
    >>> volume.data.shape
    (1, 4, 5, 6)
    >>> corner = volume.region([(2, 4), (0, 5), (3, 6)])
    >>> corner.shape, corner.origin
    ((2, 5, 3), (2.0, 0.0, 1.5))
    """

    data: Any
    voxel_size: PartialSize | None = None
    source: str | None = None
    channel_names: tuple[str, ...] = ()
    times: int = 1
    scenes: int = 1
    origin: VoxelSize | None = None
    stage_corner: VoxelSize | None = None
    file: ImageFile | None = field(default=None, repr=False, kw_only=True)
    part: Part | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        data = _as_array(self.data)
        if len(data.shape) == 5:
            if data.shape[0] != 1:
                raise InputError(
                    f"{self.name}: has shape {tuple(data.shape)}, which is a batch of "
                    f"{data.shape[0]}; give one (c, z, y, x) image at a time"
                )
            data = data[0] if _is_in_memory(data) else _only_image(data)
        if not 2 <= len(data.shape) <= 4 or 0 in data.shape:
            raise InputError(
                f"{self.name}: expected (z, y, x) or (c, z, y, x), not shape {tuple(data.shape)}"
            )
        is_complex_tensor = getattr(data.dtype, "is_complex", False)
        if is_complex_tensor or getattr(data.dtype, "kind", "f") not in "buif":
            raise InputError(f"{self.name}: holds {data.dtype}; convert it to real numbers")
        if len(data.shape) < 4:
            data = _with_channel_axis(data)
        object.__setattr__(self, "data", data)
        object.__setattr__(self, "voxel_size", checked_voxel_size(self.voxel_size))

    @property
    def name(self) -> str:
        """The name by which messages refer to it."""
        return self.source or "the array"

    @property
    def shape(self) -> tuple[int, ...]:
        """The (z, y, x) shape, without the channels."""
        return tuple(self.data.shape[1:])

    @property
    def is_plane(self) -> bool:
        """Whether it has no extent along z."""
        return self.shape[0] == 1

    @property
    def full_voxel_size(self) -> VoxelSize | None:
        """The voxel size, if it is known along all three axes. A plane needs no depth."""
        z, y, x = self.voxel_size or (None, None, None)
        z = z or (x if self.is_plane else None)
        return (z, y, x) if z and y and x else None

    @property
    def flatness(self) -> float:
        """A voxel's side in the plane over its depth; 1 if they are not known."""
        z, y, x = self.full_voxel_size or (1, 1, 1)
        return 1.0 if self.is_plane else math.sqrt(y * x) / z

    @property
    def levels(self) -> int:
        """The number of levels in its pyramid; 1 if it has none."""
        return self.file.levels if self.file else 1

    @property
    def chunk_shape(self) -> tuple[int, ...] | None:
        """The (z, y, x) shape of the chunks in which a store is read; None for other inputs."""
        return self.file.chunk_shape if self.file else None

    def level(self, level: int) -> Volume:
        """Return the same region at a level of the pyramid, with that level's voxel size.

        The finest level is 0. Positions in µm stay in the frame of the whole image.
        """
        if level not in range(self.levels):
            advice = f"choose `level` from 0 to {self.levels - 1}"
            raise InputError(
                f"{self.name}: has no level {level}; "
                + (advice if self.levels > 1 else "it has no pyramid, so leave out `level`")
            )
        if self.part is None:
            return _part_of(self, int(level), None)
        return _part_of(self.part.whole, int(level), self.part.region)

    def region(self, region: Region) -> Volume:
        """Return a region of the whole image at the same level, without reading it.

        ``region`` has a start and a stop, or a slice, for each of z, y, x or of y, x. It counts
        voxels of the whole image's finest level. Positions in µm stay in that image's frame.
        """
        whole, level = (self.part.whole, self.part.level) if self.part else (self, 0)
        return _part_of(whole, level, checked_region(region, whole.shape, self.name))

    def part_record(self) -> dict[str, Any]:
        """Return a result's provenance entries for a region or level; none for a whole image.

        They hold the whole image's own origin, because a part's `origin` includes its corner. A
        file that we made from a part, such as its field, passes that origin on.
        """
        part, inherited = self.part, self.file.image_origin if self.file else None
        if part is None:
            return {"region": None, "level": 0, IMAGE_ORIGIN_KEY: inherited} if inherited else {}
        region = part.region and [[span.start, span.stop] for span in part.region]
        origin = inherited or part.whole.offset("um").tolist()
        return {"region": region, "level": part.level, IMAGE_ORIGIN_KEY: origin}

    def origin_for(self, forest: Trees) -> VoxelSize | None:
        """Return the origin by which a tracing in µm is put into this volume's voxels.

        The tracing's own is preferred, unless one of the two is of only a part of the image.
        """
        if self.part_record() or IMAGE_ORIGIN_KEY in forest.provenance:
            return self.origin or image_origin(forest)
        return forest.origin or self.origin

    def prefetch(self, box: Sequence[slice], channel: int | None = None) -> None:
        """Begin to fetch a (z, y, x) box of one channel or all, and return at once.

        It has an effect only for a URL. A failure is reported when the box is read.
        """
        channels = slice(None) if channel is None else slice(channel, channel + 1)
        spans = zip((channels, *box), self.data.shape, strict=True)
        inside = tuple(slice(max(span.start or 0, 0), span.indices(n)[1]) for span, n in spans)
        if self.file and min(box_shape(inside)) > 0:
            corner = box_origin(self.part.box) if self.part else (0, 0, 0)
            self.file.prefetch(moved_box(inside, (0, *corner)))

    def fingerprint(self) -> str | None:
        """Return a digest that changes when the input is replaced, or None for an array.

        It is taken afresh at each call, from a bounded number of files' sizes and times, or for a
        URL from the metadata and three chunks. It covers the scene, time, level and region too.
        """
        if self.file is None:
            return None
        region = self.part.region if self.part else None
        return hashlib.sha256(repr((self.file.fingerprint(), region)).encode()).hexdigest()

    def offset(self, units: Units) -> np.ndarray:
        """Return the (3,) position of the first voxel, in ``units``."""
        return np.array(self.origin if self.origin and units == "um" else (0.0, 0.0, 0.0))

    def like(self, array: Any) -> Volume:
        """Return ``array``, such as labels, as a volume with this voxel size and origin."""
        return Volume(array, self.voxel_size, origin=self.origin)

    def output_units(self, units: Units | None) -> Units:
        """Check and return ``units``; by default µm if the voxel size is known, else voxels."""
        if units not in (None, "um", "voxel") or (units == "um" and not self.full_voxel_size):
            raise SettingsError(f"{self.name}: units are voxel, or um with `voxel_size` Z Y X")
        return units or ("um" if self.full_voxel_size else "voxel")

    def require_plane_or_stack(self) -> None:
        """Raise `InputError` if the planes are so narrow that the axes must be mixed up."""
        if min(self.shape[1:]) < (_NARROWEST_PLANE_VOX if self.is_plane else 2):
            raise InputError(f"{self.name}: its planes are only {self.shape[1:]}; check `axes`")

    def require_stack(self) -> None:
        """Raise `InputError` unless there are several voxels along each of z, y and x."""
        if min(self.shape) == 1:
            raise InputError(
                f"{self.name}: is a single plane {self.shape}, and this needs a 3D stack; "
                "if its planes were taken for channels or times, say so with `axes`"
            )

    def channel_index(self, index: int | None = None, flag: str = "channel") -> int:
        """Check the number of a channel, or return that of the only one.

        ``index`` is required if there are several. An error names ``flag`` as the keyword to set.
        """
        count = self.data.shape[0]
        if (index is None and count > 1) or not 0 <= (index or 0) < count:
            names = [*self.channel_names, *[""] * count][:count]
            listed = ", ".join(f"{i} ({n})" if n else str(i) for i, n in enumerate(names[:32]))
            fault = f"has {count} channels" if index is None else f"has no channel {index}"
            raise InputError(f"{self.name}: {fault}; choose one of {listed} with `{flag}`")
        return index or 0

    def channel(self, index: int | None = None, flag: str = "channel") -> Any:
        """Return the (z, y, x) channel that `channel_index` names. It is lazy if ``data`` is."""
        index = self.channel_index(index, flag)
        return self.data.layer(index) if isinstance(self.data, LazyArray) else self.data[index]


def _part_of(whole: Volume, level: int, region: Box | None) -> Volume:
    """Return a checked region of a checked level, with the voxel size and origin that place it."""
    if not level and region is None:
        return whole
    file, data, sampling = whole.file, whole.data, Sampling()
    if level and file:
        file = file.at_level(level)
        data, sampling = file.data, file.sampling
    box: Box = tuple(slice(0, size) for size in data.shape[1:])
    if region is not None:
        box = sampling.covering(region, data.shape[1:])
        data, sampling = _cropped(data, box), sampling.within(box)

    sides = np.array([side or 0.0 for side in whole.voxel_size or (None,) * 3])  # 0 if unknown
    centre = sides * sampling.first  # of the first voxel, from that of the whole image
    corner = centre - sides * np.subtract(sampling.factors, 1) / 2
    return replace(
        whole,
        data=data,
        voxel_size=checked_voxel_size([side or None for side in sides * sampling.factors]),
        origin=_moved(whole.origin, centre),
        stage_corner=_moved(whole.stage_corner, corner),
        file=file,
        part=Part(whole, level, region, box, sampling),
    )


def _moved(position: VoxelSize | None, step: np.ndarray) -> VoxelSize | None:
    z, y, x = (step + (position or 0.0)).tolist()
    return (z, y, x) if z or y or x else None


@dataclass(frozen=True)
class _LeadingAxes:
    """Reads ``array`` as if it had more axes of size 1 in front."""

    array: Any

    def __call__(self, box: Box) -> np.ndarray:
        extra = len(box) - len(self.array.shape)
        return np.asarray(self.array[box[extra:]])[(None,) * extra]


def _as_array(data: Any) -> Any:
    """Return an array or a tensor as it is, and nested lists as an array. Refuse anything else."""
    if hasattr(data, "shape") and hasattr(data, "dtype"):
        if str(getattr(data, "layout", "")).startswith("torch.sparse") or hasattr(data, "nnz"):
            raise InputError("the array: is sparse; convert it to a dense one")
        return data
    if isinstance(data, list | tuple) or hasattr(data, "__array_interface__"):  # or a PIL image
        with suppress(TypeError, ValueError, RuntimeError):
            if (array := np.asarray(data)).dtype.kind in "buif":
                return array
    elif hasattr(data, "__array__") and not isinstance(data, Mapping) and not hasattr(data, "iloc"):
        return np.asarray(data)
    remedy = "give the image in it" if isinstance(data, Mapping | list | tuple) else "give an image"
    if isinstance(data, str | os.PathLike):
        remedy = "open the file with read_volume"
    raise InputError(
        f"expected an array, a tensor or a Volume, not a {type(data).__name__}; {remedy}"
    )


def _is_in_memory(data: Any) -> bool:
    """Return whether the data are a NumPy array or a tensor, of which a view costs nothing."""
    return isinstance(data, np.ndarray) or not isinstance(data.dtype, np.dtype)


def _only_image(batch: Any) -> LazyArray:
    """Return the one image in a (1, c, z, y, x) batch, without reading it."""
    return LazyArray(tuple(batch.shape), batch.dtype, _LeadingAxes(batch)).layer(0)


def _with_channel_axis(data: Any) -> Any:
    """Return the data with axes of size 1 in front, as (c, z, y, x), without reading it."""
    extra = 4 - len(data.shape)
    if _is_in_memory(data):
        return data[(None,) * extra]
    occupancy = getattr(data, "occupancy", None)
    return LazyArray((1,) * extra + tuple(data.shape), data.dtype, _LeadingAxes(data), occupancy)


def as_volume(image: Any, voxel_size: Sequence[float] | None = None) -> Volume:
    """Return a `Volume`, array or tensor as a `Volume`. ``voxel_size`` overrides its own."""
    volume = image if isinstance(image, Volume) else Volume(image)
    if voxel_size is None:
        return volume
    size = checked_voxel_size(voxel_size)
    if (part := volume.part) is None or size is None:
        return replace(volume, voxel_size=size)
    # A part's origin depends on the voxel size, so the part is taken again.
    finest = [side and side / f for side, f in zip(size, part.sampling.factors, strict=True)]
    whole = replace(part.whole, voxel_size=checked_voxel_size(finest))
    return _part_of(whole, part.level, part.region)


def checked_voxel_size(size: Sequence[float | None] | None) -> PartialSize | None:
    """Check a size given as (z, y, x) or (y, x), and return it as (z, y, x); None if unknown."""
    if size is None:
        return None
    try:
        size = [None if side is None else float(side) for side in size]
    except (TypeError, ValueError):
        raise InputError(f"the voxel size must be Z Y X or Y X in µm, not {size!r}") from None
    if all(side is None for side in size):
        return None
    if len(size) not in (2, 3) or not all(s is None or 0 < s < math.inf for s in size):
        raise InputError(f"the voxel size must be Z Y X or Y X, each above 0, not {list(size)}")
    z, y, x = (None, *size)[-3:]
    return z, y, x
