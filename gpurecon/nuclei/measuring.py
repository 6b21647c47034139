"""Position, size and light of each label, from a label image of any size."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial.distance import pdist

from gpurecon.errors import InputError
from gpurecon.imaging.tiling import read_ahead, tiles
from gpurecon.runtime.progress import progress_bar
from gpurecon.structures.boxes import Tile, box_origin

_TILE_VOX = 256  # bounds memory
_DIRECTIONS = 200  # the nearest is then within 8° of the longest axis, which is 1% in length


def measure_labels(
    labels: Any, images: Mapping[str, Any], size: np.ndarray, progress: bool = False
) -> pd.DataFrame:
    """For each label, with voxels of ``size``: centroid, volume, Feret diameter, each image's mean.

    ``first_z`` to ``first_x`` are its bounding box's corner in voxels, and ``cut`` says whether it
    touches a face of the volume.
    """
    sums: dict[int, Any] = defaultdict(float)
    outlines: dict[int, list[np.ndarray]] = defaultdict(list)
    directions = _half_sphere(_DIRECTIONS) * size[:, None]
    directions = np.hstack([np.eye(3), directions]).astype(np.float32)

    def read(tile: Tile) -> tuple[np.ndarray, list[np.ndarray]]:
        block = np.asarray(labels[tile.core])
        return block, [np.asarray(i[tile.core]) for i in images.values()] if block.any() else []

    parts = tiles(labels.shape, _TILE_VOX, 0)
    loaded = progress_bar(read_ahead(parts, read), "measuring", progress, total=len(parts))
    for tile, (block, pixels) in loaded:
        for label, box, mask in _objects(block):
            origin, count = box_origin(tile.core) + box_origin(box), mask.sum()
            profiles = mask.sum((1, 2)), mask.sum((0, 2)), mask.sum((0, 1))
            moments = [p @ np.arange(len(p)) for p in profiles] + origin * count
            light = [image[box][mask].sum(dtype=float) for image in pixels]
            sums[label] += np.array([count, *moments, *light])
            outlines[label].append(origin + _extremes(mask, directions))
    rows = []
    for label, (count, *totals) in sorted(sums.items()):
        points, means = np.concatenate(outlines[label]), np.divide(totals, count)
        is_cut = (points == 0).any() or (points + 1 == labels.shape).any()
        feret = pdist(points * size).max(initial=0) + size.min() / 2
        rows.append(
            (
                label,
                *means[:3] * size,
                count * size.prod(),
                feret,
                *means[3:],
                is_cut,
                *points.min(0),
            )
        )
    kinds = {
        "label": int,
        **dict.fromkeys(["z", "y", "x", "volume", "feret", *images], float),
        "cut": bool,
        **dict.fromkeys(["first_z", "first_y", "first_x"], int),
    }
    return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)


def _half_sphere(count: int) -> np.ndarray:
    height, turn = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    return np.array([height, *np.sqrt(1 - height**2) * [np.cos(turn), np.sin(turn)]])


def _objects(block: np.ndarray) -> Iterator[tuple[int, tuple[slice, ...], np.ndarray]]:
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


def _extremes(mask: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The voxels that lie furthest along each direction and against it."""
    z, y = np.nonzero(mask.any(2))
    rows = mask[z, y]
    ends = np.r_[rows.argmax(1), rows.shape[1] - 1 - rows[:, ::-1].argmax(1)]
    points = np.column_stack([np.tile(z, 2), np.tile(y, 2), ends])
    along = directions.T @ points.T.astype(np.float32)
    return points[np.union1d(along.argmin(1), along.argmax(1))]
