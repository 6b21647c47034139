"""Reading a volume at scattered places, for `fields.sampling`."""

from __future__ import annotations

import numpy as np

from gpurecon.runtime.compiled import compiled

# torch sums so many values by themselves first. Doing the same gives the same rounding, and so the
# same order of seeds where densities tie, as they do all along a drawn fibre.
_FIRST_PART = 16


@compiled
def interpolate(
    start: int, stop: int, volume: np.ndarray, places: np.ndarray, values: np.ndarray
) -> None:
    """Fill some of the (n,) ``values`` at (n, 3) ``places``, with the faces repeated outward."""
    for row in range(start, stop):
        z0, z1, dz = _bracket(places[row, 0], volume.shape[0])
        y0, y1, dy = _bracket(places[row, 1], volume.shape[1])
        x0, x1, dx = _bracket(places[row, 2], volume.shape[2])
        near_top = (1 - dx) * volume[z0, y0, x0] + dx * volume[z0, y0, x1]
        near_bottom = (1 - dx) * volume[z0, y1, x0] + dx * volume[z0, y1, x1]
        far_top = (1 - dx) * volume[z1, y0, x0] + dx * volume[z1, y0, x1]
        far_bottom = (1 - dx) * volume[z1, y1, x0] + dx * volume[z1, y1, x1]
        near = (1 - dy) * near_top + dy * near_bottom
        far = (1 - dy) * far_top + dy * far_bottom
        values[row] = (1 - dz) * near + dz * far


@compiled
def _bracket(place: float, size: int) -> tuple[int, int, float]:
    """Return the voxels before and after a place on one axis, and the weight of the second."""
    within = min(place, size - 1.0) if place > 0 else 0.0  # NaN, too, stays within the volume
    before = int(within)
    return before, before + (within > before), within - before


@compiled
def heights_and_densities(
    start: int,
    stop: int,
    field: np.ndarray,
    flat_indices: np.ndarray,
    heights: np.ndarray,
    densities: np.ndarray,
) -> None:
    """Fill in, for some voxels, the field over its maximum in 3 × 3 × 3, and its mean there."""
    depth, rows, columns = field.shape
    for voxel in range(start, stop):
        z, rest = divmod(flat_indices[voxel], rows * columns)
        y, x = divmod(rest, columns)
        left, right = max(x - 1, 0), min(x + 1, columns - 1)
        highest, total, first_part, count = field[z, y, x], np.float32(0), np.float32(0), 0
        for plane in (max(z - 1, 0), z, min(z + 1, depth - 1)):
            for row in (max(y - 1, 0), y, min(y + 1, rows - 1)):
                for column in (left, x, right):
                    highest = max(highest, field[plane, row, column])
                    total, count = total + field[plane, row, column], count + 1
                    if count == _FIRST_PART:
                        first_part, total = total, np.float32(0)
        heights[voxel] = field[z, y, x] / highest
        densities[voxel] = (total + first_part) / np.float32(27)
