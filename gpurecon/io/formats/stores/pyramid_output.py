"""Writing OME-Zarr 0.4, which more viewers read than 0.5, with a pyramid."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.io.formats.stored import ORIGIN_KEY
from gpurecon.structures.boxes import BlockIndex, Box, box_shape, grid_box
from gpurecon.structures.volume import PartialSize

CHUNK_VOX = 128  # half a block of the tracer
_COARSEST_SIDE_VOX = 64  # a level that is no larger than this is the last


class PyramidWriter:
    """A new store for a (c, z, y, x) image. `write` fills the finest level, and `finish` the rest.

    A voxel of a coarser level is the mean of the voxels that it covers in the level before. With
    ``blends=False``, as for labels, it is their commonest value.
    """

    def __init__(
        self,
        path: Path,
        shape: Sequence[int],
        dtype: np.dtype,
        voxel_size: PartialSize,
        record: dict[str, Any],
        *,
        is_labels: bool,
        blends: bool,
    ) -> None:
        import zarr

        self._first_axis = first = int(shape[0] == 1)  # one channel needs no axis
        self._channels = shape[0]
        self._factors = np.array(list(_level_factors(shape[1:], voxel_size)))
        self._reduce = _mean if blends else _commonest
        self._filled: set[BlockIndex] = set()  # the finest level's chunks that are not all 0
        pyramid = _multiscales(self._factors, voxel_size, record.get(ORIGIN_KEY), first)
        attributes = {"multiscales": [pyramid | {"type": "mean" if blends else "mode"}]}
        marks = {"gpurecon": record} | ({"image-label": {"version": "0.4"}} if is_labels else {})
        group = zarr.create_group(path, zarr_format=2, attributes=attributes | marks)
        self._levels: list[Any] = []
        for level, factors in enumerate(self._factors):
            sides = np.ceil(shape[1:] / factors).astype(int).tolist()
            array = group.create_array(
                str(level),
                shape=(shape[0], *sides)[first:],
                dtype=dtype,
                chunks=(1, *(min(side, CHUNK_VOX) for side in sides))[first:],
                chunk_key_encoding={"name": "v2", "separator": "/"},
            )
            self._levels.append(array)

    def write(self, box: Box, block: np.ndarray) -> None:
        self._levels[0][box[self._first_axis :]] = block[0] if self._first_axis else block
        if block.any():
            spans = (range(s.start // CHUNK_VOX, (s.stop - 1) // CHUNK_VOX + 1) for s in box[1:])
            self._filled.update(itertools.product(*spans))

    def finish(self) -> None:
        """Make each level from the one before it, only where something was written."""
        filled = self._filled
        all_steps = self._factors[1:] // self._factors[:-1]
        for (fine, coarse), steps in zip(itertools.pairwise(self._levels), all_steps, strict=True):
            filled = {tuple((index // steps).tolist()) for index in filled}
            channels = [()] if self._first_axis else [(c,) for c in range(self._channels)]
            for index, channel in itertools.product(sorted(filled), channels):
                box = grid_box(index, CHUNK_VOX, coarse.shape[-3:])
                covered = (
                    slice(s.start * n, s.stop * n) for s, n in zip(box, steps.tolist(), strict=True)
                )
                block = fine[*channel, *covered]
                coarse[*channel, *box] = self._reduce(_subvoxels(block, box_shape(box), steps))


def _level_factors(shape: Sequence[int], voxel_size: PartialSize) -> Iterator[np.ndarray]:
    """Yield each level's (z, y, x) downsampling.

    An axis is halved only if a voxel's side along it is under 1.5 times its shortest side.
    """
    sides = np.array(voxel_size if all(voxel_size) else (1, 1, 1), float)
    factors = np.ones(3, np.int64)
    yield factors
    while (sizes := np.ceil(shape / factors)).max() > _COARSEST_SIDE_VOX:
        finest = (sides * factors)[sizes > 1].min()
        factors = factors * np.where((sizes > 1) & (sides * factors < 1.5 * finest), 2, 1)
        yield factors


def _multiscales(
    factors: np.ndarray, voxel_size: PartialSize, origin: Sequence[float] | None, first_axis: int
) -> dict[str, Any]:
    """Return OME's description of the levels. A translation is to the first voxel's centre."""
    axes = [{"name": "c", "type": "channel"}] + [
        {"name": name, "type": "space", **({"unit": "micrometer"} if side else {})}
        for name, side in zip("zyx", voxel_size, strict=True)
    ]
    sides = np.array([side or 1.0 for side in voxel_size])
    datasets = []
    for level, factor in enumerate(factors):
        shift = sides * (factor - 1) / 2 + (origin or 0.0)
        steps = [{"type": "scale", "scale": [1.0, *(sides * factor).tolist()][first_axis:]}]
        if shift.any():
            steps.append(
                {"type": "translation", "translation": [0.0, *shift.tolist()][first_axis:]}
            )
        datasets.append({"path": str(level), "coordinateTransformations": steps})
    return {"version": "0.4", "axes": axes[first_axis:], "datasets": datasets}


def _subvoxels(block: np.ndarray, shape: Sequence[int], steps: np.ndarray) -> list[np.ndarray]:
    """Split a block into up to eight arrays of ``shape``: a coarse voxel's first part, and so on.

    At an odd size, the last voxel counts twice.
    """
    lacking = shape * steps - block.shape
    block = np.pad(block, [(0, n) for n in lacking], "edge") if lacking.any() else block
    z, y, x = steps
    return [block[k::z, j::y, i::x].copy() for k, j, i in np.ndindex(z, y, x)]


def _mean(parts: list[np.ndarray]) -> np.ndarray:
    mean = sum(parts, np.zeros(parts[0].shape)) / len(parts)
    return (mean if parts[0].dtype.kind == "f" else mean.round()).astype(parts[0].dtype)


def _commonest(parts: list[np.ndarray]) -> np.ndarray:
    """Return the commonest value at each voxel. In a tie, any label wins over the background."""
    best, best_votes = parts[0].copy(), np.zeros(parts[0].shape, np.uint8)
    for part in parts:
        matches = sum((part == other for other in parts), np.zeros_like(best_votes))
        votes = 2 * matches + (part != 0)
        np.copyto(best, part, where=votes > best_votes)
        np.maximum(best_votes, votes, out=best_votes)
    return best
