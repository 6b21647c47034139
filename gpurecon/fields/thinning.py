"""The centrelines of a single plane's field, by thinning its ridges."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage
from skimage.morphology import skeletonize

from gpurecon.fields.radii import measure_radii
from gpurecon.fields.sampling import onto_ridge, sample
from gpurecon.graphs.skeleton import pixel_edges, stretches
from gpurecon.runtime.compiled import compiled
from gpurecon.structures.boxes import Tile, box_shape
from gpurecon.structures.curves import Curves

# Where a network is unsure, the four pixels of each superpixel differ in a fixed pattern. That
# would cut a broad ridge into a ladder of lines. This filter removes what repeats every two pixels.
_CHECKERBOARD_FILTER = np.array([-1, 4, 10, 4, -1]) / 16
_RIDGE_BLUR_VOX = 1.2  # a ridge stands above the field so blurred, and a valley lies below it
_FLAT_TOP = 0.02  # a ridge may lie this far below that, or junctions would have holes
_PINHOLE_VOX = 4  # a smaller hole lies between no two neurites
_SPUR_NODES = 4  # thinning leaves shorter twigs at any bump


def plane_centrelines(
    field: np.ndarray, threshold: float, image: np.ndarray, signal: float
) -> Curves:
    """Return the stretches of a (1, y, x) field between its tips and junctions.

    ``image`` and ``signal`` are for `measure_radii`.
    """
    pixels = _skeleton_pixels(_ridge_mask(field[0], threshold))
    edges = _without_spurs(len(pixels), pixel_edges(pixels))
    paths = stretches(len(pixels), edges)[0]
    if not paths:
        return Curves.join([])
    points = np.pad(pixels[np.concatenate(paths)], ((0, 0), (1, 0))).astype(np.float64)  # z = 0
    curves = Curves.from_runs(points, np.repeat(np.arange(len(paths)), list(map(len, paths))))
    for _ in range(3):
        curves = curves.smoothed()
        curves = replace(curves, points=onto_ridge(field, curves.points, curves.tangents()))
    curves = curves.smoothed().resampled()
    curves = curves.with_values(strength=sample(field, curves.points))
    return measure_radii(curves, image, signal)


def _ridge_mask(plane: np.ndarray, threshold: float) -> np.ndarray:
    """Mark the pixels above the threshold that lie on a ridge, and not in a valley between two."""
    for axis in (0, 1):
        plane = ndimage.convolve1d(plane, _CHECKERBOARD_FILTER, axis)
    local_level = ndimage.gaussian_filter(plane, _RIDGE_BLUR_VOX) - _FLAT_TOP
    is_ridge = plane > np.maximum(local_level, threshold)
    _fill_pinholes(is_ridge)
    return is_ridge


@compiled
def _fill_pinholes(mask: np.ndarray) -> None:
    """Fill the holes of a (y, x) mask that have fewer than `_PINHOLE_VOX` pixels, in place."""
    height, width = mask.shape
    hole = np.empty((_PINHOLE_VOX + 3, 2), np.int64)
    for y in range(height):
        for x in range(width):
            # A hole's first pixel has no other pixel of it above it or to its left.
            if mask[y, x] or (y and not mask[y - 1, x]) or (x and not mask[y, x - 1]):
                continue
            # Fill from there, and undo that if the hole proves too large.
            mask[y, x], hole[0, 0], hole[0, 1] = True, y, x
            done, count = 0, 1
            while done < count < _PINHOLE_VOX:
                at_y, at_x = hole[done, 0], hole[done, 1]
                done += 1
                for step_y, step_x in ((-1, 0), (1, 0), (0, -1), (0, 1)):
                    near_y, near_x = at_y + step_y, at_x + step_x
                    if 0 <= near_y < height and 0 <= near_x < width and not mask[near_y, near_x]:
                        mask[near_y, near_x], hole[count, 0], hole[count, 1] = True, near_y, near_x
                        count += 1
            if count >= _PINHOLE_VOX:
                for pixel in range(count):
                    mask[hole[pixel, 0], hole[pixel, 1]] = False


def _skeleton_pixels(mask: np.ndarray) -> np.ndarray:
    """Return the (n, 2) pixels of a mask's skeleton."""
    # The mask is carried on past its edges, where thinning would shorten a neurite and turn it.
    padding = 2 * _SPUR_NODES
    skeleton = skeletonize(np.pad(mask, padding, "edge"))[padding:-padding, padding:-padding]
    _restore_diagonals(skeleton, mask)
    return np.argwhere(skeleton)


def _restore_diagonals(skeleton: np.ndarray, mask: np.ndarray) -> None:
    """Add, in place, the lines at exactly 45° that Zhang's thinning has eaten from their ends.

    They are thinned by Lee's method, which keeps them but is too slow for a whole plane.
    """
    window = 2 * _SPUR_NODES + 1
    far_parts = ndimage.label(mask & ~ndimage.maximum_filter(skeleton, window))[0]
    for label, part_box in enumerate(ndimage.find_objects(far_parts), 1):
        if min(box_shape(part_box)) > window:  # long in both y and x
            box = Tile.around(part_box, window, mask.shape).outer
            up_to_skeleton = mask[box] & ndimage.maximum_filter(far_parts[box] == label, window)
            skeleton[box] |= skeletonize(up_to_skeleton, method="lee").astype(bool)


def _without_spurs(count: int, edges: np.ndarray) -> np.ndarray:
    """Return a skeleton's edges without those of its short stretches that end in a tip."""
    paths, ends, junction = stretches(count, edges)
    is_spur = np.zeros(count, bool)
    for path, has_tip in zip(paths, (junction[ends] < 0).any(1), strict=True):
        is_spur[path] = has_tip and len(path) < _SPUR_NODES
    is_spur &= junction < 0
    return edges[~is_spur[edges].any(1)]
