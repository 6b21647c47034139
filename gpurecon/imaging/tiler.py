"""`map_tiles`: the loop that runs a function on every tile of an image.

The geometry of the tiles is in `tiling`.
"""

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
    """How `map_tiles` cuts an image.

    Attributes
    ----------
    side
        The approximate side of a tile's core, in voxels. The cores cover the image once.
    margin
        The voxels of context that are read on each side of a core.
    least
        The smallest side to which cores are halved when the device runs out of memory.
    multiple
        Cores start at multiples of this, such as a network's stride.
    dims
        How many of the image's last axes are cut. Axes before them, such as channels, stay whole.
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
    """Yield each tile with ``work(pixels, tile)``, where the pixels are those of ``tile.outer``.

    The image may be lazy: the next tile is read while one is worked on. If the device runs out of
    memory, that tile and all later ones are cut into smaller tiles, each yielded on its own.

    With a Dask ``client``, its workers read and work, ``work`` must be picklable, and the tiles
    come in the order that they finish. ``label`` names the progress bar, shown if ``progress``.
    """
    shape = tuple(image.shape[-tiling.dims :])
    all_tiles = tiles(shape, tiling.side, tiling.margin, multiple=tiling.multiple)
    runner = _TileRunner(work, shape, tiling, tiling.side)
    readers = [box_reader(image, (..., *tile.outer)) for tile in all_tiles]
    results: Iterable[Any]
    if client is None:
        loaded = read_ahead(readers, lambda read: read())
        results = (
            runner(pixels, tile) for tile, (_, pixels) in zip(all_tiles, loaded, strict=True)
        )
    else:
        tasks = (
            partial(runner.read_and_run, *task) for task in zip(readers, all_tiles, strict=True)
        )
        results = (result for _, result in run_tasks(enumerate(tasks), client))
    for result in progress_bar(results, label, progress, total=len(all_tiles)):
        if isinstance(result, InputError):
            raise result
        yield from result


def stitch(results: Iterable[tuple[Tile, np.ndarray]], shape: Sequence[int]) -> np.ndarray:
    """Assemble an array of ``shape`` from pairs of a tile and the values in its core.

    The values may have further axes in front, which the result then has too.
    """
    whole: Any = None
    for tile, values in results:
        if whole is None:
            whole = np.zeros((*values.shape[: -len(shape)], *shape), values.dtype)
        whole[..., *tile.core] = values
    return np.asarray(whole)


@dataclass
class _TileRunner(Generic[Result]):
    """Runs ``work`` on one tile of an image of ``shape``, in smaller tiles if memory runs out."""

    work: Callable[[np.ndarray, Tile], Result]
    shape: tuple[int, ...]
    tiling: Tiling
    side: int  # the current side of cores, which stays reduced once memory has run out

    def read_and_run(self, read: Callable[[], np.ndarray], tile: Tile) -> list[tuple[Tile, Result]]:
        return self(read(), tile)

    def __call__(self, pixels: Any, tile: Tile) -> list[tuple[Tile, Result]]:
        """Return the tile, or each of its subtiles, with its result."""

        def attempt(side: int) -> list[tuple[Tile, Result]]:
            self.side = side
            shift = -box_origin(tile.outer)  # from the image's coordinates to those of `pixels`
            subtiles = [tile] if side == self.tiling.side else self._split(tile, side)
            return [
                (subtile, self.work(pixels[..., *moved_box(subtile.outer, shift)], subtile))
                for subtile in subtiles
            ]

        return halving_on_oom(attempt, self.side, self.tiling.least)

    def _split(self, tile: Tile, side: int) -> list[Tile]:
        """Cut a tile's core into cores of about ``side``, each with the full margin."""
        pieces = tiles(box_shape(tile.core), side, 0, multiple=self.tiling.multiple)
        cores = (moved_box(piece.core, box_origin(tile.core)) for piece in pieces)
        return [Tile.around(core, self.tiling.margin, self.shape) for core in cores]
