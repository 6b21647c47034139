"""Labels that another tool made."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
from scipy import ndimage

from gpurecon.imaging.tiling import tiles

logger = logging.getLogger(__name__)


def instance_labels(labels: Any, name: str | None) -> Any:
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
        "%s: is a mask, and no label image. Its %d pieces are taken as nuclei, so those that touch "
        "count as one",
        name or "`labels`",
        count,
    )
    return pieces
