"""Label images that a person or another tool made."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
from scipy import ndimage

from gpurecon.errors import InputError
from gpurecon.imaging.tiling import tiles
from gpurecon.io.images import open_volume
from gpurecon.runtime.devices import host_array
from gpurecon.structures.volume import Volume

logger = logging.getLogger(__name__)


def open_labels(image: Any, shape: tuple[int, ...], what: str) -> Any:
    volume: Volume = open_volume(image)
    if volume.data.shape != (1, *shape):
        raise InputError(f"{volume.name}: {what} must be one channel of the image's shape {shape}")
    return host_array(volume.channel())


def instance_labels(labels: Any, name: str | None, what: str = "nuclei") -> Any:
    """The (z, y, x) labels; or, if they are a mask of one value, a label for each of its pieces."""
    values = set[float]()
    for tile in tiles(labels.shape, 256, 0):
        block = np.asarray(labels[tile.core])
        if len(marked := block[block != 0]):
            values |= {marked.min(), marked.max()}
        if len(values) > 1:
            return labels
    pieces, count = ndimage.label(np.asarray(labels), output=np.uint32)
    if count < 2:
        return labels
    logger.warning(
        "%s: is a mask, and no label image. Its %d pieces are taken as %s, so those that touch "
        "count as one",
        name or "`labels`",
        count,
        what,
    )
    return pieces


def overlaps(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(m, 2) the labels of two images that share voxels, and their intersection over union."""
    both, base = (first > 0) & (second > 0), int(second.max()) + 1
    keys, shared = np.unique(first[both].astype(int) * base + second[both], return_counts=True)
    one, other = np.divmod(keys, base)
    sizes = np.bincount(first.ravel())[one] + np.bincount(second.ravel())[other]
    return np.column_stack([one, other]), shared / (sizes - shared)
