"""The part of a stack in which there can be spines, so that the network may skip the rest.

A spine counts only near a shaft, and a shaft is long and brighter than what is around it. The test
is made on bins of a few voxels, and is generous: a false positive only costs time, and a false
negative loses a dendrite.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy import ndimage

from gpurecon.imaging.intensity import Levels
from gpurecon.network.screening import supervoxel_means_and_maxima
from gpurecon.runtime.devices import CPU
from gpurecon.spines.settings import SpineSettings
from gpurecon.structures.boxes import Box

_BIN_VOX = (2, 4, 4)  # the voxels that are averaged; independent noise falls to under a fifth
_SHARP_PLANES_UM = 0.35  # the spacing of the planes in a confocal stack
_BACKGROUND_UM = 6.0  # the side of the background's window: twice the widest shaft
_MIN_CONTRAST_NOISES = 0.9  # of a bin; the network finds no shaft whose peak is under 2
_FOCUS_UM = (4.0, 0.0, 0.0)  # along z, y and x: how far a structure is seen out of focus
_GLOW_UM = (4.0, 1.5, 1.5)  # and how far it glows; what has under half its contrast there is glow
_HEAD_UM = 0.75  # the reach beyond the longest neck
_SMALL_VOXELS = 1 << 20  # a stack up to this size takes too little time to be worth the risk


def near_possible_shafts(
    pixels: np.ndarray, voxel_um: np.ndarray, levels: Levels, settings: SpineSettings
) -> np.ndarray | None:
    """Return a mask of the bins that lie within a spine's reach of a long, bright structure.

    ``pixels`` is a (z, y, x) stack on the working grid. For a small one, the result is None.
    """
    if pixels.size <= _SMALL_VOXELS:
        return None
    bin_um = voxel_um * _BIN_VOX

    # In the square root of the intensity, photon noise is the same in bright haze as beside it.
    roots = np.sqrt((1 + _bin_means(pixels, levels) / (levels.dark or 1)).clip(0))
    background_window = _window((0, _BACKGROUND_UM / 2, _BACKGROUND_UM / 2), bin_um)
    contrast = roots - ndimage.uniform_filter(roots, background_window)
    is_bright = contrast > np.sqrt(1 + _MIN_CONTRAST_NOISES) - 1
    is_bright &= contrast > ndimage.maximum_filter(contrast, _window(_FOCUS_UM, bin_um)) / 2**0.5

    # Keep the pieces that are longer than a spine, or half that if the image's edge cuts them.
    piece, count = ndimage.label(is_bright, np.ones((3, 3, 3)))
    sides = [[span.stop - span.start - 1 for span in box] for box in ndimage.find_objects(piece)]
    extents = shaft_extent(np.array([[0, 0, 0], *sides]) * bin_um, voxel_um[0])  # 0 is no piece
    is_at_edge = np.zeros(count + 1, bool)
    is_at_edge[piece[:, [0, -1]]] = is_at_edge[piece[:, :, [0, -1]]] = True
    is_long = extents > settings.max_length_um * np.where(is_at_edge, 0.5, 1)
    if not is_long.any():
        return np.zeros(piece.shape, bool)

    # The reach counts from their cores, and not from the glow around a bright one. The network
    # needs to see the fainter light farther out of focus, or it takes bumps in it for heads.
    contrast *= is_long[piece]
    is_core = contrast > ndimage.maximum_filter(contrast, _window(_GLOW_UM, bin_um)).clip(0) / 2
    distance = ndimage.distance_transform_edt(~is_core, bin_um)
    return np.asarray(distance <= settings.max_neck_um + _HEAD_UM)


def _window(reach_um: tuple[float, float, float], bin_um: np.ndarray) -> list[int]:
    """Return the sides, in bins, of a window that reaches so far each way along z, y and x."""
    return (2 * np.round(reach_um / bin_um).astype(int) + 1).tolist()


def supervoxels_within(bins: np.ndarray, box: Box) -> np.ndarray:
    """Return a mask of bins within a box of voxels, with one value for each 2 × 2 × 2 voxels."""
    spans = zip(box, _BIN_VOX, strict=True)
    return bins[np.ix_(*(np.arange(span.start, span.stop, 2) // step for span, step in spans))]


def shaft_extent(sides_um: np.ndarray, plane_um: float) -> np.ndarray:
    """Return the diagonals of boxes with (..., 3) sides, by which a shaft is told from a blob.

    With coarse planes the blur draws a blob out along z, so z counts less.
    """
    weights = min(_SHARP_PLANES_UM / plane_um, 1), 1, 1
    return np.asarray(np.linalg.norm(sides_um * weights, axis=-1))


def _bin_means(pixels: np.ndarray, levels: Levels) -> np.ndarray:
    """Return the mean over the background in each bin; 0 where a voxel is missing."""
    padding = [(0, -side % step) for side, step in zip(pixels.shape, _BIN_VOX, strict=True)]
    padded = np.pad(pixels, padding, "edge") if np.any(padding) else pixels
    supervoxels, _ = supervoxel_means_and_maxima(padded, CPU)
    means = torch.nn.functional.avg_pool2d(supervoxels, 2) - levels.background
    return means.nan_to_num_(0, 0, 0).numpy()
