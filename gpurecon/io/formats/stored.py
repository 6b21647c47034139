"""`Stored`, an image as its file holds it, and the helpers that the formats' readers share."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType

import numpy as np

from gpurecon.errors import GpureconError, InputError, first_line
from gpurecon.io.atomic import os_errors_explained
from gpurecon.structures.boxes import Box, box_shape

_MICROMETRES = {
    **dict.fromkeys(["um", "µm", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"], 1.0),
    **dict.fromkeys(["nm", "nanometer", "nanometre"], 1e-3),
    **dict.fromkeys(["mm", "millimeter", "millimetre"], 1e3),
    **dict.fromkeys(["cm", "centimeter", "centimetre"], 1e4),
    **dict.fromkeys(["m", "meter", "metre"], 1e6),
    **dict.fromkeys(["å", "angstrom"], 1e-4),
    **dict.fromkeys(["pm", "picometer"], 1e-6),
}
ORIGIN_KEY = "origin_zyx_um"  # in the provenance of the images that we write
_PLAUSIBLE_UM = (1e-5, 1e5)  # writers put placeholders outside this range


@dataclass(frozen=True)
class Stored:
    """One scene of a file, with the axes in the file's own order.

    Attributes
    ----------
    axes
        One letter each: T, C, Z, Y, X; S for colour samples, M for tiles or positions (which count
        as scenes), and any other for an axis that the file does not explain.
    read
        The function that reads a box, given as one slice for each axis.
    spacing
        The voxel size in µm by axis letter, where the file states it.
    stored_chunks
        For a sparse store, a function that returns a chunk's shape and the (m, axes) indices of
        the chunks that are present.
    origin, stage_corner
        In µm by axis letter; see `gpurecon.Volume`.
    """

    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]
    spacing: Mapping[str, float | None] = field(default_factory=dict)
    scenes: int = 1
    channel_names: tuple[str, ...] = ()
    stored_chunks: Callable[[], tuple[tuple[int, ...], np.ndarray]] | None = None
    origin: Mapping[str, float] = field(default_factory=dict)
    stage_corner: Mapping[str, float] = field(default_factory=dict)


def in_memory(axes: str, pixels: np.ndarray) -> Stored:
    """Wrap an image that is in memory already."""
    return Stored(axes, pixels.shape, pixels.dtype, lambda box: pixels[box].copy())


def micrometres_per(unit: str | None) -> float | None:
    """Return the µm in one ``unit``, or None if it is no unit of length."""
    return _MICROMETRES.get(str(unit).strip().lower().removesuffix("s"))


def micrometres(length: float | str | None, unit: str | None) -> float | None:
    """Return a voxel's side in µm, or None if it is missing, of no known unit, or a placeholder."""
    factor = micrometres_per(unit)
    if length is None or factor is None:
        return None
    size = abs(float(length)) * factor
    return size if _PLAUSIBLE_UM[0] <= size <= _PLAUSIBLE_UM[1] else None


@contextmanager
def reader_errors(name: object) -> Iterator[None]:
    """Turn whatever a reader raises into an `InputError` of one line, which quotes the cause."""
    try:
        with os_errors_explained(name):
            yield
    except GpureconError:
        raise
    except MemoryError:
        raise InputError(f"{name}: too large for memory; read a part of it") from None
    except Exception as error:  # each reader fails in its own way
        raise InputError(
            f"{name}: cannot be read ({first_line(error)}); check that it is whole and of the "
            "format that its name says, or export it as TIFF"
        ) from error


def vendor_reader(module: str, path: Path) -> ModuleType:
    """Import the optional library that reads ``path``, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{path}: reading it needs {module}; run: pip install 'gpurecon[formats]'"
        ) from None


def check_scene(path: Path, scene: int, count: int) -> None:
    if not 0 <= scene < count:
        raise InputError(f"{path}: has no scene {scene}; choose `scene` from 0 to {count - 1}")


def by_frames(
    frame: Callable[[tuple[int, ...], Box], np.ndarray], leading: int, dtype: np.dtype
) -> Callable[[Box], np.ndarray]:
    """Make a `Stored.read` from a function that reads one frame.

    ``frame(index, box)`` takes an index of the first ``leading`` axes, and a box of the others.
    """

    def read(box: Box) -> np.ndarray:
        block = np.empty(box_shape(box), dtype)
        for place in np.ndindex(block.shape[:leading]):
            index = tuple(int(span.start) + step for span, step in zip(box, place, strict=False))
            block[place] = frame(index, box[leading:])
        return block

    return read


def memory_mapped(
    path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype
) -> Callable[[Box], np.ndarray]:
    """Make a `Stored.read` of raw values. Each read maps afresh, so no pages stay resident."""
    if offset + np.prod(shape, dtype=float) * dtype.itemsize > path.stat().st_size:
        raise InputError(
            f"{path}: its header claims {' × '.join(map(str, shape))} values, more than the file "
            "holds; it is cut off or damaged, so copy it again"
        )
    native = dtype.newbyteorder("=")
    return lambda box: np.array(np.memmap(path, dtype, "r", offset, shape)[box], native)
