"""The unbiased counting frame, and densities."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.blocks.stored import fill_value, is_sparse, nonzero_tiles, shared_box, stored_tiles
from gpurecon.errors import InputError, SettingsError
from gpurecon.nuclei.measuring import CORNER
from gpurecon.structures.boxes import box_origin, moved_box

__all__ = ["in_frame"]

logger = logging.getLogger(__name__)

_LARGE_QUANTILE = 0.9  # of the nuclei's sides; the guard zones are shares of it
_FIRST_GUARD = 0.15  # about how far an outline can be off
_LAST_GUARD = 0.6  # so that every counted nucleus shows with its middle
_LEAST_FRAME = 0.3  # of each side of the stack
_TILE_VOX = 256  # bounds memory

Frame = Sequence[Sequence[int]]


def in_frame(table: pd.DataFrame, frame: Frame) -> np.ndarray:
    """Tell which nuclei a frame counts. It is (start, stop) in voxels for each of z, y and x.

    It counts those whose bounding box starts in it. So its first three faces exclude and its last
    three accept, and frames that tile a volume count each nucleus once, whatever its shape.

    Parameters
    ----------
    table
        That of `Nuclei`.
    frame
        Three pairs, or those of y and x for a plane.

    Returns
    -------
    A boolean for each row.

    References
    ----------
    LaTorre et al. 2021, doi:10.1016/j.eswa.2021.115443.
    """
    starts, stops = np.transpose(frame)
    corners = table[CORNER[-len(starts) :]].to_numpy()
    return ((corners >= starts) & (corners < stops)).all(1)


def plane_counts(frame: np.ndarray, imaged: Any) -> list[np.ndarray]:
    """Count the ``imaged`` voxels in each plane of the frame, along z, y and x in turn."""
    sides = np.diff(frame)[:, 0]
    is_imaged_elsewhere = imaged is None or bool(fill_value(imaged, _TILE_VOX))
    counts = [np.full(side, is_imaged_elsewhere * (sides.prod() // side)) for side in sides]
    if imaged is None:
        return counts
    frame_box = tuple(slice(*span) for span in frame.tolist())
    for tile in stored_tiles(imaged, _TILE_VOX):
        if (box := shared_box(tile.core, frame_box)) is None:
            continue
        block = imaged[box]
        for axis, span in enumerate(moved_box(box, -frame[:, 0])):
            assumed = is_imaged_elsewhere * (block.size // block.shape[axis])
            counts[axis][span] += block.sum(tuple({0, 1, 2} - {axis})) - assumed
    return counts


def checked_frame(frame: Frame, shape: Sequence[int]) -> np.ndarray:
    """Return the user's frame as a (3, 2) array, or raise if it does not lie in the image."""
    is_for_plane = shape[0] == 1 and len(frame) == 2
    box = np.array([(0, 1), *frame] if is_for_plane else frame)
    if box.shape != (3, 2) or not all(
        0 <= a < b <= n for (a, b), n in zip(box, shape, strict=True)
    ):
        raise SettingsError(f"the frame needs a start and a stop in voxels within {tuple(shape)}")
    return box


def guarded_frame(sides: np.ndarray, shape: Sequence[int], imaged: Any = None) -> np.ndarray:
    """Return a frame around all that was imaged, less guard zones for boxes of (n, 3) ``sides``.

    A nucleus that starts just before a last face shows as a sliver, which nobody finds. One that
    starts just after a first face cannot be told from one that starts outside.
    """
    used = [np.flatnonzero(n) for n in plane_counts(np.array([(0, n) for n in shape]), imaged)]
    starts, stops = np.transpose(
        [(u[0], u[-1] + 1) if len(u) > 1 else (0, n) for u, n in zip(used, shape, strict=True)]
    )
    large = np.quantile(sides, _LARGE_QUANTILE, axis=0) if len(sides) else np.zeros(3)
    before, after = np.ceil(_FIRST_GUARD * large).clip(1), np.ceil(_LAST_GUARD * large)
    room = (1 - _LEAST_FRAME) * (stops - starts)
    has_faces = np.greater(shape, 1)  # a plane has none along z
    if len(sides) and (before + after > room)[has_faces].any():
        logger.warning("the image is too thin for full guard zones, so densities may be too low")
    shrink = np.minimum(room / (before + after), 1)
    before, after = np.floor(before * shrink).clip(1), np.floor(after * shrink)
    return np.column_stack([starts + before * has_faces, stops - after * has_faces]).astype(int)


def bands_of(
    table: pd.DataFrame, frame: np.ndarray, count: int, axis: str, imaged: Any = None
) -> tuple[np.ndarray, dict[int, int]]:
    """Cut the frame into ``count`` bands. Return each nucleus's band, from 1, and their voxels.

    Each band is a counting frame of its own.
    """
    if axis not in ("z", "y", "x") or count < 1:
        raise SettingsError("give at least one band, along z, y or x")
    start, stop = frame["zyx".index(axis)]
    edges = np.unique(np.linspace(start, stop, min(count, stop - start) + 1).round().astype(int))
    voxels = np.add.reduceat(plane_counts(frame, imaged)["zyx".index(axis)], edges[:-1] - start)
    return np.digitize(table[f"first_{axis}"], edges), dict(enumerate(voxels.tolist(), 1))


def regions_of(
    centres: np.ndarray, frame: np.ndarray, regions: Any, imaged: Any = None
) -> tuple[np.ndarray, dict[int, int]]:
    """Return the region at each centre, and how many voxels of the frame each region has."""
    found, voxels = np.zeros(len(centres), np.int64), Counter[int]()
    is_mostly_unimaged = (
        imaged is not None and is_sparse(imaged) and not fill_value(imaged, _TILE_VOX)
    )
    for tile in nonzero_tiles(imaged if is_mostly_unimaged else regions, _TILE_VOX):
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
