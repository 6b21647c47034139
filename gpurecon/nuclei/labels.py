"""Label images that a person or another tool made."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
from scipy import ndimage

from gpurecon.blocks.stored import nonzero_tiles
from gpurecon.errors import InputError
from gpurecon.io.images import open_volume
from gpurecon.runtime.devices import host_array
from gpurecon.runtime.limits import check_fits_in_memory
from gpurecon.structures.volume import Volume

logger = logging.getLogger(__name__)


def open_labels(image: Any, shape: tuple[int, ...], what: str) -> Any:
    """Open a label image as a (z, y, x) array of ``shape``. Errors call it ``what``."""
    volume: Volume = open_volume(image)
    if volume.data.shape != (1, *shape):
        raise InputError(f"{volume.name}: {what} must be one channel of the image's shape {shape}")
    return host_array(volume.channel())


def instance_labels(labels: Any, name: str | None, what: str = "nuclei") -> Any:
    """Return (z, y, x) labels unchanged, or number the connected pieces of a binary mask."""
    values = set[float]()
    for tile in nonzero_tiles(labels, 256):
        block = np.asarray(labels[tile.core])
        if len(marked := block[block != 0]):
            values |= {marked.min(), marked.max()}
        if len(values) > 1:
            return labels
    if not values:
        return labels
    check_fits_in_memory(
        name or "`labels`", labels.shape, "its pieces", "give a label image, not a mask"
    )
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
    """Return the (m, 2) pairs of labels that share voxels, and their intersection over union."""
    in_both = (first > 0) & (second > 0)
    base = int(second.max()) + 1  # each pair is packed into one integer
    pair_keys = first[in_both].astype(int) * base + second[in_both]
    keys, shared = np.unique(pair_keys, return_counts=True)
    first_labels, second_labels = np.divmod(keys, base)
    sizes = np.bincount(first.ravel())[first_labels] + np.bincount(second.ravel())[second_labels]
    return np.column_stack([first_labels, second_labels]), shared / (sizes - shared)
