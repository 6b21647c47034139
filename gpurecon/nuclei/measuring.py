"""Position, size and mean intensity of each label, from a label image of any size."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial.distance import pdist

from gpurecon.blocks.stored import nonzero_tiles
from gpurecon.errors import InputError
from gpurecon.imaging.tiling import box_reader
from gpurecon.runtime.cluster import run_tasks
from gpurecon.runtime.progress import progress_bar
from gpurecon.structures.boxes import Tile, box_origin
from gpurecon.structures.volume import LazyArray

CORNER = ["first_z", "first_y", "first_x"]
SIDES = ["side_z", "side_y", "side_x"]
_TILE_VOX = 256  # bounds memory
_DIRECTIONS = 200  # the nearest is then within 8° of the longest axis, which is 1% in length


def measure_labels(
    labels: Any,
    images: Mapping[str, Any],
    size: np.ndarray,
    progress: bool = False,
    client: Any = None,
) -> pd.DataFrame:
    """Tabulate each label's centroid, volume, Feret diameter and mean in each of ``images``.

    Those are for voxels of ``size``. The columns `CORNER` and `SIDES` hold the bounding box in
    voxels, and ``cut`` tells whether the label touches a face of the volume. A label that lies in
    several tiles is measured in each, and the pieces are combined. In a plane, the
    volume is an area.
    """
    label_tiles = nonzero_tiles(labels, _TILE_VOX)
    arrays = [_without_occupancy(array) for array in (labels, *images.values())]
    tasks = (
        (row, partial(_measure_tile, [box_reader(a, tile.core) for a in arrays], tile, size))
        for row, tile in enumerate(label_tiles)
    )
    tile_rows, outlines = {}, defaultdict[int, list[np.ndarray]](list)
    for row, result in progress_bar(
        run_tasks(tasks, client), "measuring", progress, total=len(label_tiles)
    ):
        if isinstance(result, InputError):
            raise result
        tile_rows[row] = result[0]
        for label, points in result[1].items():
            outlines[label].append(points)
    last = [f"last_{axis}" for axis in "zyx"]
    reductions = {
        **dict.fromkeys(["volume", "z", "y", "x", *images], "sum"),
        **dict.fromkeys(CORNER, "min"),
        **dict.fromkeys([*last, "feret"], "max"),
    }
    no_rows = np.zeros((0, 1 + len(reductions)))
    pieces = np.concatenate([no_rows, *(tile_rows.pop(row) for row in range(len(label_tiles)))])
    table = pd.DataFrame(pieces, columns=["label", *reductions]).astype({"label": int})
    table = table.groupby("label").agg(reductions).astype(dict.fromkeys([*CORNER, *last], np.int32))
    ferets = {n: _feret(np.concatenate(p), size) for n, p in outlines.items() if len(p) > 1}
    table.loc[list(ferets), "feret"] = list(ferets.values())
    table[["z", "y", "x", *images]] = table[["z", "y", "x", *images]].div(table["volume"], axis=0)
    axes = slice(1 if labels.shape[0] == 1 else 0, None)  # a plane has no faces along z
    table[["z", "y", "x", "volume"]] *= np.append(size, size[axes].prod())
    at_last_face = (table[last[axes]] + 1 == list(labels.shape[axes])).any(axis=1)
    table["cut"] = (table[CORNER[axes]] == 0).any(axis=1) | at_last_face
    table[SIDES] = table[last].to_numpy() - table[CORNER].to_numpy() + 1
    return table[["z", "y", "x", "volume", "feret", *images, "cut", *CORNER, *SIDES]].reset_index()


def _without_occupancy(array: Any) -> Any:
    """Return an array without its list of stored chunks, which each task would take along."""
    return replace(array, occupancy=None) if isinstance(array, LazyArray) else array


def _measure_tile(
    readers: Sequence[Callable[[], np.ndarray]], tile: Tile, size: np.ndarray
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Return a row of sums and extremes for each label in a tile.

    For each label that touches a face of the tile, also return its extreme voxels, from which the
    Feret diameter of the whole is found. The first reader gives the labels, and the others the
    images.
    """
    block, rows, outlines = readers[0](), [], {}
    images = [read() for read in readers[1:]] if block.any() else []
    oblique = _half_sphere(_DIRECTIONS) * size[:, None]
    directions = np.hstack([np.eye(3), oblique]).astype(np.float32)
    for label, box, mask in labelled_masks(block):
        origin, count = box_origin(tile.core) + box_origin(box), mask.sum()
        profiles = mask.sum((1, 2)), mask.sum((0, 2)), mask.sum((0, 1))
        moments = [p @ np.arange(len(p)) for p in profiles] + origin * count
        intensity_sums = [image[box][mask].sum(dtype=float) for image in images]
        points = (origin + _extreme_voxels(mask, directions)).astype(np.int32)
        extremes = *origin, *(origin + mask.shape - 1), _feret(points, size)
        rows.append((label, count, *moments, *intensity_sums, *extremes))
        if any(span.start == 0 or span.stop == n for span, n in zip(box, block.shape, strict=True)):
            outlines[label] = points
    return np.array(rows, float).reshape(-1, 11 + len(readers)), outlines


def _feret(points: np.ndarray, size: np.ndarray) -> float:
    """Return the longest distance between (n, 3) voxels, plus half a voxel for their extent."""
    return float(pdist(points * size).max(initial=0) + size.min() / 2)


def _half_sphere(count: int) -> np.ndarray:
    """Return (3, count) unit vectors, spread evenly over a hemisphere on a Fibonacci spiral."""
    height, turn = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    return np.array([height, *np.sqrt(1 - height**2) * [np.cos(turn), np.sin(turn)]])


def labelled_masks(block: np.ndarray) -> Iterator[tuple[int, tuple[slice, ...], np.ndarray]]:
    """Yield each label in a block, with its bounding box and its mask in that box."""
    if block.dtype.kind not in "bu" and not (block.min() >= 0 and (block % 1 == 0).all()):
        raise InputError("labels must be whole numbers from 0; give a label image")
    names = None
    if block.max() > block.size:  # find_objects makes a list as long as the largest label
        names = np.union1d(block[block > 0], np.zeros(1, block.dtype))
        block = np.searchsorted(names, block)
    block = block if block.dtype.kind in "iu" else block.astype(np.int64)
    for label, box in enumerate(ndimage.find_objects(block), 1):
        if box is not None:
            yield int(label if names is None else names[label]), box, block[box] == label


def _extreme_voxels(mask: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the voxels of a mask that lie furthest along and against (3, n) directions."""
    # Only the first and the last voxel of a row can be extreme.
    z, y = np.nonzero(mask.any(2))
    rows = mask[z, y]
    ends = np.r_[rows.argmax(1), rows.shape[1] - 1 - rows[:, ::-1].argmax(1)]
    points = np.column_stack([np.tile(z, 2), np.tile(y, 2), ends])
    along = directions.T @ points.T.astype(np.float32)
    return points[np.union1d(along.argmin(1), along.argmax(1))]
