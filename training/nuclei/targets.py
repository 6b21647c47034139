"""The maps that the nucleus networks should predict for a label image, in 2D or 3D."""

from __future__ import annotations

import numpy as np

from gpurecon.nuclei.learned.grouping import OFFSET_UNIT_VOX
from gpurecon.nuclei.learned.sizes import encode_radii

# By the number of axes. A smaller nucleus's voxels weigh more, and a larger one's less.
_USUAL_VOLUME_VOX = {2: 150, 3: 400}
_LEAST_VOLUME_SHARE = 0.1  # of that volume: it bounds the weight of a sliver
_LEAST_RADIUS_VOX = 1.5  # so that no sliver's offsets outweigh a whole nucleus's


def label_radii(labels: np.ndarray) -> np.ndarray:
    """Return the (labels + 1, axes) radii of the solid ellipsoid with each label's spread."""
    voxels = np.nonzero(labels)
    owners, rows = labels[voxels], int(labels.max()) + 1
    volumes = np.bincount(owners, minlength=rows).clip(1)
    variances = []
    for coordinates in voxels:
        means = np.bincount(owners, coordinates, rows) / volumes
        variances.append(np.bincount(owners, (coordinates - means[owners]) ** 2, rows) / volumes)
    voxel_variance = 1 / 12
    return np.sqrt((labels.ndim + 2) * (np.column_stack(variances) + voxel_variance))


def label_targets(labels: np.ndarray, radii: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """Return the targets of `nuclei_loss` for a patch of labels, with their weights.

    Offsets point to the centre of a nucleus's part within the patch. ``radii`` are the
    `label_radii` of the image that the patch was cut from, and by default those of the patch.
    """
    radii = label_radii(labels) if radii is None else radii
    voxels = np.nonzero(labels)
    owners = labels[voxels]
    volumes = np.bincount(owners).clip(1)
    usual_volume = _USUAL_VOLUME_VOX[labels.ndim]
    emphasis = np.sqrt(usual_volume / volumes.clip(_LEAST_VOLUME_SHARE * usual_volume))
    offset, offset_weight = np.zeros((2, labels.ndim, *labels.shape), np.float32)
    for axis, coordinates in enumerate(voxels):
        steps = (np.bincount(owners, coordinates) / volumes)[owners] - coordinates
        part_radii = np.sqrt((labels.ndim + 2) * np.bincount(owners, steps**2) / volumes)
        weights = OFFSET_UNIT_VOX / part_radii.clip(_LEAST_RADIUS_VOX) * emphasis
        offset[axis][voxels] = steps / OFFSET_UNIT_VOX
        offset_weight[axis][voxels] = weights[owners]
    supervoxel_labels = labels[(slice(None, None, 2),) * labels.ndim]
    return {
        "mask": (labels > 0).astype(np.float32),
        "offset": offset,
        "offset_weight": offset_weight,
        "size": encode_radii(radii).T.astype(np.float32)[:, supervoxel_labels],
        "size_weight": (supervoxel_labels > 0).astype(np.float32),
    }
