"""Nuclei as small masks on a coarse grid, and the label image that they stand for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpurecon.structures.boxes import Box, box_origin, box_shape
from gpurecon.structures.volume import LazyArray


@dataclass(frozen=True)
class Shape:
    origin: np.ndarray
    mask: np.ndarray

    @cached_property
    def centre(self) -> np.ndarray:
        return self.origin + np.argwhere(self.mask).mean(0).round().astype(int)


def label_image(shapes: Sequence[Shape], factors: np.ndarray, extent: tuple[int, ...]) -> LazyArray:
    """Labels from 1 at ``factors`` times the resolution, with interpolated outlines."""
    starts = np.array([shape.origin for shape in shapes], int).reshape(-1, 3) * factors
    stops = starts + np.array([shape.mask.shape for shape in shapes], int).reshape(-1, 3) * factors

    def read(box: Box) -> np.ndarray:
        labels, origin = np.zeros(box_shape(box), np.uint32), box_origin(box)
        lows, highs = np.maximum(starts, origin), np.minimum(stops, origin + labels.shape)
        for row in np.flatnonzero((lows < highs).all(1)).tolist():
            inside = shapes[row].mask.astype(np.float32)
            for axis, step in enumerate(factors):
                places = np.arange(lows[row, axis], highs[row, axis]).clip(
                    step // 2, extent[axis] - 1 - step // 2
                )
                coarse = (places - starts[row, axis] + 0.5) / step - 0.5
                weights = (1 - np.abs(coarse - np.arange(len(inside))[:, None])).clip(0)
                inside = np.tensordot(inside, weights.astype(np.float32), (0, 0))
            part = labels[tuple(map(slice, lows[row] - origin, highs[row] - origin))]
            part[(inside > 0.499) & (part == 0)] = row + 1
        return labels

    return LazyArray(extent, np.dtype(np.uint32), read)
