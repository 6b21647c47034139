"""Dilations, distances and a watershed, at a cost that follows the mask and not the whole plane."""

from __future__ import annotations

import numpy as np
import torch

from gpurecon.kernels.cpu.point_index import PointIndex
from gpurecon.kernels.filters import local_maximum
from gpurecon.runtime.compiled import compiled


def dilated(mask: np.ndarray, radius: int) -> np.ndarray:
    """Dilate a (y, x) mask by a square of that radius."""
    return local_maximum(torch.from_numpy(np.array(mask, bool)), (radius, radius)).numpy()


def nearest_pixels(mask: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distance from (n, 2) pixels outside a (y, x) mask to its nearest pixel.

    Also returns those (n, 2) nearest pixels. The mask must not be empty.
    """
    rim = np.argwhere(mask & dilated(~mask, 1))  # only these can be nearest
    distance, rows = PointIndex(_in_space(rim)).nearest(_in_space(places))
    return distance, rim[rows]


@compiled
def flood_outward(labels: np.ndarray, pixels: np.ndarray) -> None:
    """Give (n, 2) unlabelled ``pixels`` the label of a neighbour, in their order: a watershed.

    A pixel without a labelled neighbour waits, and is flooded as soon as it gets one. Of several
    neighbours, the one that was labelled first counts.
    """
    height, width = labels.shape
    turn = np.zeros(labels.shape, np.int32)  # in which each was labelled; -1 while it waits
    flooded = np.empty((len(pixels), 2), np.int64)  # a stack of those that may free waiting ones
    for row in range(len(pixels)):
        y, x = pixels[row, 0], pixels[row, 1]
        label, earliest = 0, len(pixels) + 1
        for near_y, near_x in ((y - 1, x), (y, x - 1), (y, x + 1), (y + 1, x)):
            is_inside = 0 <= near_y < height and 0 <= near_x < width
            if is_inside and labels[near_y, near_x] and turn[near_y, near_x] < earliest:
                label, earliest = labels[near_y, near_x], turn[near_y, near_x]
        if not label:
            turn[y, x] = -1
            continue
        labels[y, x], turn[y, x] = label, row + 1
        flooded[0, 0], flooded[0, 1], count = y, x, 1
        while count:
            count -= 1
            y, x = flooded[count, 0], flooded[count, 1]
            for near_y, near_x in ((y - 1, x), (y, x - 1), (y, x + 1), (y + 1, x)):
                if 0 <= near_y < height and 0 <= near_x < width and turn[near_y, near_x] < 0:
                    labels[near_y, near_x], turn[near_y, near_x] = label, row + 1
                    flooded[count, 0], flooded[count, 1] = near_y, near_x
                    count += 1


def _in_space(pixels: np.ndarray) -> np.ndarray:
    return np.pad(pixels, ((0, 0), (1, 0)))
