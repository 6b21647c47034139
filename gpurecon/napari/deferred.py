"""An array for napari that is read only when it is converted.

To show a plane of a pyramid, napari first cuts the visible part from all planes, and then takes
one. A `LazyArray` would read all those planes at the first step.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

Selection = tuple[int | range, ...]  # along each axis of the source


@dataclass(frozen=True, eq=False)
class DeferredArray:
    """A part of ``source``. Indexing it with numbers and slices gives a smaller part."""

    source: Any
    selection: Selection
    read: Callable[[Selection], np.ndarray]

    @classmethod
    def of(cls, source: Any) -> DeferredArray:
        @lru_cache(maxsize=1)  # napari asks again whenever any other layer changes
        def read(selection: Selection) -> np.ndarray:
            return np.asarray(source[tuple(map(_as_index, selection))])

        return cls(source, tuple(map(range, source.shape)), read)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(part) for part in self.selection if isinstance(part, range))

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.source.dtype)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.read(self.selection), dtype, copy=copy)

    def __getitem__(self, index: Any) -> Any:
        parts = index if isinstance(index, tuple) else (index,)
        if len(parts) > self.ndim or not all(
            isinstance(p, int | np.integer | slice) for p in parts
        ):
            return np.asarray(self)[index]
        remaining = iter(parts)
        selection = tuple(
            part[next(remaining, slice(None))] if isinstance(part, range) else part
            for part in self.selection
        )
        part = replace(self, selection=selection)
        return part if part.ndim else np.asarray(part)[()]


def _as_index(part: int | range) -> int | slice:
    if isinstance(part, int):
        return part
    if not part:
        return slice(0, 0)
    return slice(part.start, part.stop if part.stop >= 0 else None, part.step)
