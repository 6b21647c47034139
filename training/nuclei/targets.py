"""The maps that the nucleus network should predict for a label image."""

from __future__ import annotations

import numpy as np

from gpurecon.nuclei.grouping import OFFSET_UNIT_VOX

_USUAL_VOLUME_VOX = 400  # a smaller nucleus's voxels count for more, and a larger one's for less
_LEAST_RADIUS_VOX = 1.5  # so that no sliver's offsets outweigh a whole nucleus's


def label_targets(labels: np.ndarray) -> dict[str, np.ndarray]:
    """Return the targets of `NUCLEI`, and the weights that its loss takes.

    A nucleus's centre is that of its part within the patch.
    """
    voxels = np.nonzero(labels)
    _, owner, volumes = np.unique(labels[voxels], return_inverse=True, return_counts=True)
    offset, offset_weight = np.zeros((2, 3, *labels.shape), np.float32)
    emphasis = np.sqrt(_USUAL_VOLUME_VOX / volumes.clip(40))[owner]
    for axis, places in enumerate(voxels):
        steps = (np.bincount(owner, places) / volumes)[owner] - places
        radii = np.sqrt(5 * np.bincount(owner, steps**2) / volumes)  # as for a solid ellipsoid
        offset[axis][voxels] = steps / OFFSET_UNIT_VOX
        offset_weight[axis][voxels] = (
            OFFSET_UNIT_VOX / radii.clip(_LEAST_RADIUS_VOX)[owner] * emphasis
        )
    return {
        "mask": (labels > 0).astype(np.float32),
        "offset": offset,
        "offset_weight": offset_weight,
    }
