"""The unbiased counting frame, and densities."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.errors import InputError, SettingsError
from gpurecon.imaging.tiling import tiles
from gpurecon.structures.boxes import Box, box_origin, moved_box
from gpurecon.structures.volume import LazyArray

__all__ = ["in_frame"]

CORNER = ["first_z", "first_y", "first_x"]
Frame = Sequence[Sequence[int]]


def in_frame(table: pd.DataFrame, frame: Frame) -> np.ndarray:
    """Which nuclei a frame counts. It is (start, stop) in voxels for each of z, y and x.

    It counts those whose bounding box starts in it. So its first three faces exclude and its last
    three accept, and frames that tile a volume count each nucleus once, whatever its shape.

    Parameters
    ----------
    table
        That of `Nuclei`.
    frame
        Three pairs.

    Returns
    -------
    A boolean for each row.

    References
    ----------
    LaTorre et al. 2021, doi:10.1016/j.eswa.2021.115443.
    """
    starts, stops = np.transpose(frame)
    corners = table[CORNER].to_numpy()
    return ((corners >= starts) & (corners < stops)).all(1)


def imaged_voxels(image: Any) -> LazyArray | None:
    """Lazy booleans that are false where a prepared image is missing; None if it cannot be."""
    if image.dtype.kind != "f":
        return None
    return LazyArray(tuple(image.shape), np.dtype(bool), partial(_is_imaged, image))


def _is_imaged(image: Any, box: Box) -> np.ndarray:
    return np.isfinite(image[box])


def plane_counts(frame: np.ndarray, imaged: Any) -> list[np.ndarray]:
    """Along z, y and x, the imaged voxels in each plane of the frame, from one reading."""
    sides = np.diff(frame)[:, 0]
    if imaged is None:
        return [np.full(side, sides.prod() // side) for side in sides]
    counts = [np.zeros(side, np.int64) for side in sides]
    for tile in tiles(sides.tolist(), 256, 0):
        block = imaged[moved_box(tile.core, frame[:, 0])]
        for axis, span in enumerate(tile.core):
            counts[axis][span] += block.sum(tuple({0, 1, 2} - {axis}))
    return counts


def checked_frame(frame: Frame | None, shape: Sequence[int], imaged: Any = None) -> np.ndarray:
    """By default all that was imaged but its first plane, row and column.

    What reaches those may start outside.
    """
    if frame is None:
        whole = np.array([(0, size) for size in shape])
        used = [np.flatnonzero(counts) for counts in plane_counts(whole, imaged)]
        frame = [
            (u[0] + 1, u[-1] + 1) if len(u) > 1 else (1, n)
            for u, n in zip(used, shape, strict=True)
        ]
    box = np.array(frame)
    if box.shape != (3, 2) or not all(
        0 <= a < b <= n for (a, b), n in zip(box, shape, strict=True)
    ):
        raise SettingsError(f"the frame needs a start and a stop in voxels within {tuple(shape)}")
    return box


def bands_of(
    table: pd.DataFrame, frame: np.ndarray, count: int, axis: str, imaged: Any = None
) -> tuple[np.ndarray, dict[int, int]]:
    """Each nucleus's band, from 1, and the voxels of each band. Each band is a frame."""
    if axis not in ("z", "y", "x") or count < 1:
        raise SettingsError("give at least one band, along z, y or x")
    start, stop = frame["zyx".index(axis)]
    edges = np.unique(np.linspace(start, stop, count + 1).round().astype(int))
    voxels = np.add.reduceat(plane_counts(frame, imaged)["zyx".index(axis)], edges[:-1] - start)
    return np.digitize(table[f"first_{axis}"], edges), dict(enumerate(voxels.tolist(), 1))


def regions_of(
    centres: np.ndarray, frame: np.ndarray, regions: Any, imaged: Any = None
) -> tuple[np.ndarray, dict[int, int]]:
    """The region at each centre, and the voxels of each region within the frame."""
    found, voxels = np.zeros(len(centres), np.int64), Counter[int]()
    for tile in tiles(regions.shape, 256, 0):
        block, origin = np.asarray(regions[tile.core]), box_origin(tile.core)
        rows = ((centres >= origin) & (centres < origin + block.shape)).all(1)
        found[rows] = block[*(centres[rows] - origin).T]
        block = block if imaged is None else block * imaged[tile.core]
        inside = block[tuple(slice(*span) for span in (frame - origin[:, None]).clip(0))]
        names, counts = np.unique(inside[inside != 0], return_counts=True)
        if (names % 1 != 0).any():
            raise InputError("regions must be whole numbers; give a label image")
        voxels.update(dict(zip(names.astype(int).tolist(), counts.tolist(), strict=True)))
    return found, dict(sorted(voxels.items()))
