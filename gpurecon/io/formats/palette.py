"""Images whose pixels are indices into a table of colours.

The table may only say how to display intensities or labels, as ImageJ's lookup tables do. Then the
indices are the data. In a picture that was reduced to indexed colour, an index means nothing, and
the colours are the data. Files do not say which they are, so the table and the pixels must tell.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpurecon.io.formats.stored import Stored

logger = logging.getLogger(__name__)

# These limits are chosen, not fitted. Colours run from 0 to 255.
_SAMPLE_SIDE_PX = 1024
_ROUNDING = 2
_JUMP = 32  # a step from one entry to the next that a gradient does not make
_MOST_JUMPS = 20  # ImageJ's table "16 colors" has 15
_LONGEST_PADDING = 24  # equal entries at the end; more mean that the table was only filled up
# In a picture, neighbouring pixels differ by less than this share of what its colours do.
_LARGEST_SHARE_OF_SPREAD = 0.5


def with_palette(stored: Stored, table: np.ndarray, path: Path) -> Stored:
    """Return the image with colours in place of its indices, unless those are the data.

    ``table`` holds (n, 3) colours from 0 to 255. Shades of one colour give one channel.
    """
    table = table.astype(np.int64)
    brightness = table.max(1)
    hue = table[brightness.argmax()] / max(brightness.max(), 1)
    is_one_hue = abs(table - brightness[:, None] * hue).max() <= _ROUNDING
    if _is_ramp(brightness) if is_one_hue else _is_gradient(table):
        return stored
    if not is_one_hue and not _has_continuous_tone(_sample(stored), table):
        logger.info("%s: has indexed colour in flat patches; its indices are taken as labels", path)
        return stored

    colours = (brightness if is_one_hue else table).astype(np.uint8)
    rank = len(stored.shape)
    return replace(
        stored,
        axes=stored.axes + "S" * (colours.ndim - 1),
        shape=stored.shape + colours.shape[1:],
        dtype=colours.dtype,
        read=lambda box: colours[:, *box[rank:]].take(stored.read(box[:rank]), 0, mode="clip"),
    )


def _is_ramp(brightness: np.ndarray) -> bool:
    """Return whether a full table only gets brighter, or is ImageJ's inverting table."""
    if len(brightness) < 256:
        return False
    inverting = np.linspace(255, 0, len(brightness))
    return bool((np.diff(brightness) >= 0).all() or abs(brightness - inverting).max() <= _ROUNDING)


def _is_gradient(table: np.ndarray) -> bool:
    """Return whether a full table changes gradually from entry to entry, as "Fire" does."""
    steps = abs(np.diff(table, axis=0)).max(1)
    is_padded = not steps[-_LONGEST_PADDING:].any() and not table[-1].any()
    return len(table) >= 256 and not is_padded and (steps > _JUMP).sum() <= _MOST_JUMPS


def _sample(stored: Stored) -> np.ndarray:
    """Return the (y, x) indices in the centre of the middle plane."""
    sides = [_SAMPLE_SIDE_PX if axis in "YX" else 1 for axis in stored.axes]
    spans = zip(stored.shape, sides, strict=True)
    box = tuple(slice(max(size - n, 0) // 2, min((size + n) // 2, size)) for size, n in spans)
    block = stored.read(box)
    return block.reshape(-1, block.shape[-1])


def _has_continuous_tone(indices: np.ndarray, table: np.ndarray) -> bool:
    """Return whether the colour changes by small steps, as in a picture and unlike in labels."""
    indices = indices.astype(np.int64).clip(0, len(table) - 1)
    left, right = indices[:, :-1], indices[:, 1:]
    differs = left != right
    if not differs.any():
        return False
    step = np.linalg.norm(table[left[differs]] - table[right[differs]], axis=1).mean()
    used = table[np.unique(indices)]
    spread = np.sqrt(2 * used.var(0).sum())  # the root mean square distance between two colours
    return bool(step < _LARGEST_SHARE_OF_SPREAD * spread)
