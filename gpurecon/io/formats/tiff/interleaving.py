"""Channels that alternate from page to page."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from gpurecon.io.formats.stored import Stored
from gpurecon.structures.boxes import Box

_MOST_CHANNELS = 4  # that are looked for
_SAMPLE_PAGES = 3 * _MOST_CHANNELS  # three of each channel
_SAMPLE_SIDE_PX = 128
# In a true stack, neighbouring pages differ least. Pages count as channels if neighbours differ
# by this factor more than pages that lie further apart.
_LEAST_RATIO = 1.5


def split_pages(
    stored: Stored, axis: int, channels: int, outer: str = "Z", inner: str = "C"
) -> Stored:
    """Split the pages of ``axis`` into ``outer`` and the faster ``inner``, of size ``channels``."""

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
    axes = f"{stored.axes[:axis]}{outer}{inner}{stored.axes[axis + 1 :]}"
    unchunked: dict[str, Any] = dict.fromkeys(["stored_chunks", "chunk", "prefetch", "address"])
    return replace(stored, axes=axes, shape=shape, read=read, **unchunked)


def apparent_channels(stored: Stored) -> int:
    """Return how many channels seem to alternate in a stack of (pages, y, x), or 1.

    That is the least step at which pages in the middle are clearly more alike than neighbours.
    """
    spans = zip(stored.shape, (_SAMPLE_PAGES, _SAMPLE_SIDE_PX, _SAMPLE_SIDE_PX), strict=True)
    middle = tuple(slice(max(size - n, 0) // 2, min((size + n) // 2, size)) for size, n in spans)
    pages = np.nan_to_num(stored.read(middle).astype(np.float32), copy=False, posinf=0, neginf=0)
    changes = {
        step: np.abs(pages[step:] - pages[:-step]).mean()
        for step in range(1, _MOST_CHANNELS + 1)
        if stored.shape[0] % step == 0 and 3 * step <= len(pages)
    }
    return next((step for step in changes if _LEAST_RATIO * changes[step] < changes[1]), 1)
