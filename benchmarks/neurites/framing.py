"""How much the counts move when an image is mirrored, cropped by three voxels, or padded.

Each figure is the size of the change, as a mean over the images of a set."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import tifffile

import gpurecon
from benchmarks.common import DATA, Rows
from gpurecon.graphs.traversal import child_counts

_LATERAL_PADDING = ((20, 36), (0, 41))
FRAMINGS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "mirrored": lambda image: image[..., ::-1].copy(),
    "cropped": lambda image: image[..., 3:, 3:].copy(),
    "padded": lambda image: np.pad(image, ((0, 0), *_LATERAL_PADDING)[-image.ndim :]),
}


def stack_counts(image: np.ndarray, **options: Any) -> tuple[float, ...]:
    """Return the cable and the tips that `trace` finds."""
    forest = gpurecon.trace(image, **options)
    return forest.cable_length, np.sum(child_counts(forest.parent) == 0)


def culture_counts(image: np.ndarray, **options: Any) -> tuple[float, ...]:
    """Return the cable, the tips and the somas' neurites that `cultures` finds."""
    culture = gpurecon.trace_culture(image, **options)
    return culture.summary["total_cable_length"], *culture.table[["tips", "neurites"]].sum()


def mean_changes(
    images: Iterable[np.ndarray], count: Callable[[np.ndarray], tuple[float, ...]]
) -> np.ndarray:
    """Return (framings, counts): the mean size of each count's relative change."""
    changes = []
    for image in images:
        plain = np.maximum(count(image), 1)
        changes.append([np.divide(count(frame(image)), plain) - 1 for frame in FRAMINGS.values()])
    return np.abs(changes).mean(0)


def run(device: str) -> Rows:
    sets = {"noisy-neurons": ("*.tif", stack_counts), "cultures": ("*[0-9].tif", culture_counts)}
    for name, (pattern, count) in sets.items():
        images = map(tifffile.imread, sorted((DATA / name).glob(pattern)))
        changes = mean_changes(images, partial(count, device=device))
        for framing, row in zip(FRAMINGS, changes, strict=True):
            named = zip(("cable", "tips", "neurites"), row, strict=False)
            yield f"{name}, {framing}", ", ".join(f"{what} {size:.1%}" for what, size in named)
