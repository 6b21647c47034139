"""The one loop that works through an image tile by tile."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from gpurecon.errors import InputError
from gpurecon.imaging.tiling import box_reader, read_ahead, tiles
from gpurecon.runtime.cluster import run_tasks
from gpurecon.runtime.devices import halving_on_oom
from gpurecon.runtime.progress import progress_bar
from gpurecon.structures.boxes import Tile, box_origin, box_shape, moved_box

Result = TypeVar("Result")


@dataclass(frozen=True)
class Tiling:
    """Cores of about ``side`` voxels, down to ``least``, that start at multiples of ``multiple``.

    They cut an image's last ``dims`` axes, and are read with a ``margin``.
    """

    side: int
    margin: int
    least: int = 16
    multiple: int = 1
    dims: int = 3


def map_tiles(
    work: Callable[[np.ndarray, Tile], Result],
    image: Any,
    tiling: Tiling,
    *,
    label: str,
    progress: bool = False,
    client: Any = None,
) -> Iterator[tuple[Tile, Result]]:
    """Each tile with ``work(pixels, tile)``, where the pixels are those of its outer box.

    The image may be lazy: the next tile is read while one is worked on. A tile that fills the
    device is cut into smaller ones, and so are all after it. With a Dask ``client``, its workers
    read and work, ``work`` must be picklable, and the tiles come in the order that they finish.
    """
    shape = tuple(image.shape[-tiling.dims :])
    parts = tiles(shape, tiling.side, tiling.margin, multiple=tiling.multiple)
    worker = _Worker(work, shape, tiling, tiling.side)
    readers = [box_reader(image, (..., *tile.outer)) for tile in parts]
    results: Iterable[Any]
    if client is None:
        loaded = read_ahead(readers, lambda read: read())
        results = (worker(pixels, tile) for tile, (_, pixels) in zip(parts, loaded, strict=True))
    else:
        tasks = (partial(worker.reading, *task) for task in zip(readers, parts, strict=True))
        results = (result for _, result in run_tasks(enumerate(tasks), client))
    for result in progress_bar(results, label, progress, total=len(parts)):
        if isinstance(result, InputError):
            raise result
        yield from result


def stitch(results: Iterable[tuple[Tile, np.ndarray]], shape: Sequence[int]) -> np.ndarray:
    """One array from the results for the tiles' cores. They may have further axes in front."""
    whole: Any = None
    for tile, part in results:
        if whole is None:
            whole = np.zeros((*part.shape[: -len(shape)], *shape), part.dtype)
        whole[..., *tile.core] = part
    return np.asarray(whole)


@dataclass
class _Worker(Generic[Result]):
    work: Callable[[np.ndarray, Tile], Result]
    shape: tuple[int, ...]
    tiling: Tiling
    side: int  # the largest that is not known to fill the device

    def reading(self, read: Callable[[], np.ndarray], tile: Tile) -> list[tuple[Tile, Result]]:
        return self(read(), tile)

    def __call__(self, pixels: Any, tile: Tile) -> list[tuple[Tile, Result]]:
        def attempt(side: int) -> list[tuple[Tile, Result]]:
            self.side, back = side, -box_origin(tile.outer)
            return [
                (part, self.work(pixels[..., *moved_box(part.outer, back)], part))
                for part in ([tile] if side == self.tiling.side else self._split(tile, side))
            ]

        return halving_on_oom(attempt, self.side, self.tiling.least)

    def _split(self, tile: Tile, side: int) -> list[Tile]:
        parts = tiles(box_shape(tile.core), side, 0, multiple=self.tiling.multiple)
        cores = (moved_box(part.core, box_origin(tile.core)) for part in parts)
        return [Tile.around(core, self.tiling.margin, self.shape) for core in cores]
