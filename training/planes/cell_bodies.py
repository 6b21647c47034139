"""The cell bodies of a generated plane, as a person would outline them.

The generator's soma is an ellipse. Where wide stems leave it, the body that one sees is larger. A
network that marks only the ellipse finds a blur of false centrelines in the rest of the body.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from gpurecon.scenes.cultures.scene import PlaneScene
from gpurecon.structures.boxes import Tile

# Both are in radii of the ellipse, and were set by eye.
_LEAST_HALF_WIDTH = 0.6  # of the body; what is narrower is a stem
_REACH = 0.6  # how far the body may extend beyond the ellipse
_GAP_PX = 2  # is cleared on each side where bodies touch, so that they come out apart


def cell_body_labels(scene: PlaneScene) -> np.ndarray:
    """Return a (1, y, x) image with the number, from 1, of the cell body at each pixel."""
    shape = scene.image.shape
    labels = np.zeros(shape, int)
    to_nearest_ellipse = np.full(shape, np.inf)  # in its radii; negative inside it
    for label, soma in enumerate(scene.somas, 1):
        ellipse_box, level = soma.levels(shape)  # 0 at the centre, and 1 on the outline
        if not (level < 1).any():
            continue
        is_ellipse = np.zeros(shape, bool)
        is_ellipse[ellipse_box] = level < 1
        box = Tile.around(ellipse_box, int(soma.radius), shape).outer
        ellipse = is_ellipse[box]
        to_ellipse = signed_distance(ellipse) / soma.radius

        is_wide = _opened(ellipse | (scene.mask[box] > 0.5), _LEAST_HALF_WIDTH * soma.radius)
        is_body = ellipse | (is_wide & (to_ellipse < _REACH))
        is_own = is_body & (to_ellipse < to_nearest_ellipse[box])
        labels[box][is_own] = label
        to_nearest_ellipse[box][is_own] = to_ellipse[is_own]
    return labels


def between_bodies(labels: np.ndarray) -> np.ndarray:
    """Return a mask of the pixels that lie within `_GAP_PX` of two cell bodies."""
    # A window holds two bodies if its greatest label exceeds its least, background aside.
    window = 2 * _GAP_PX + 1
    above_all_labels = labels.max() + 1
    least_label = ndimage.minimum_filter(np.where(labels > 0, labels, above_all_labels), window)
    return np.asarray(ndimage.maximum_filter(labels, window) > least_label)


def signed_distance(mask: np.ndarray) -> np.ndarray:
    """Return each pixel's distance from the outline of a mask, which is negative inside it."""
    if not mask.any():
        return np.full(mask.shape, np.inf)
    inside, outside = ndimage.distance_transform_edt(mask), ndimage.distance_transform_edt(~mask)
    return np.where(mask, 0.5 - inside, outside - 0.5)


def _opened(mask: np.ndarray, radius: float) -> np.ndarray:
    """Return the part of a mask that is covered by the discs of that radius which fit into it."""
    disc_centres = signed_distance(mask) <= -radius
    return signed_distance(disc_centres) <= radius
