"""Channels that take turns from page to page."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpurecon.io.formats.stored import Stored
from gpurecon.structures.boxes import Box

_MOST_CHANNELS = 4  # that are looked for
_PAGES = 3 * _MOST_CHANNELS  # three of each channel
_SIDE = 128  # pixels of them
_CLEARLY = 1.5  # in a true stack, neighbouring pages differ least


def split_pages(stored: Stored, axis: int, channels: int, outer: str = "Z") -> Stored:
    """With the pages along ``axis`` taken as ``outer`` and channels, which change fastest."""

    def read(box: Box) -> np.ndarray:
        planes, chosen = box[axis : axis + 2]
        pages = slice(planes.start * channels, planes.stop * channels)
        block = stored.read((*box[:axis], pages, *box[axis + 2 :]))
        block = block.reshape(*block.shape[:axis], -1, channels, *block.shape[axis + 1 :])
        return block[(slice(None),) * (axis + 1) + (chosen,)]

    shape = (
        *stored.shape[:axis],
        stored.shape[axis] // channels,
        channels,
        *stored.shape[axis + 1 :],
    )
    axes = f"{stored.axes[:axis]}{outer}C{stored.axes[axis + 1 :]}"
    return replace(stored, axes=axes, shape=shape, read=read, stored_chunks=None)


def seeming_channels(stored: Stored) -> int:
    """Of (pages, y, x): the step at which pages are clearly more alike than neighbours; else 1."""
    spans = zip(stored.shape, (_PAGES, _SIDE, _SIDE), strict=True)
    box = tuple(slice(max(size - n, 0) // 2, min((size + n) // 2, size)) for size, n in spans)
    pages = np.nan_to_num(stored.read(box).astype(np.float32), False, 0, 0, 0)
    steps = [
        n for n in range(1, _MOST_CHANNELS + 1) if not stored.shape[0] % n and 3 * n <= len(pages)
    ]
    changes = [np.abs(pages[step:] - pages[:-step]).mean() for step in steps]
    return next(
        (n for n, change in zip(steps, changes, strict=True) if _CLEARLY * change < changes[0]), 1
    )
