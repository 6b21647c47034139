"""The working scale: a grid on which thin neurites are about three voxels wide."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array

from gpurecon.errors import SettingsError
from gpurecon.imaging.intensity import Levels
from gpurecon.imaging.missing import find_missing
from gpurecon.imaging.tiling import tiles
from gpurecon.imaging.widths import Widths, thin_neurite_widths
from gpurecon.runtime.devices import CPU, float_tensor
from gpurecon.structures.boxes import Box, Occupancy, box_origin, box_shape, moved_box
from gpurecon.structures.volume import LazyArray, PartialSize

Scale = tuple[float, float, float]  # image voxels to a working voxel, along z, y and x
UNSCALED: Scale = (1.0, 1.0, 1.0)

# The middles of the ranges that the generator draws, and the network has therefore seen most.
USUAL_WIDTHS = Widths(axial=1.7, lateral=1.25)
_WORTHWHILE = 1.2  # a smaller step would blur the image, and gain nothing
_MORE_LOOKS = 2
_USUAL_PIXEL_UM = 0.3  # about the finest that a light microscope resolves
_LIMITS = (0.25, 64.0)  # beyond them, a factor is a slip
_READ_VOXELS = 1 << 24  # bounds memory


def choose_scale(
    widths: Widths | None,
    voxel_size: PartialSize | None,
    given: float | Sequence[float] | None = None,
    usual: Widths = USUAL_WIDTHS,
) -> Scale:
    """The scale at which neurites of ``widths`` have the ``usual`` ones. It never enlarges.

    Planes are merged too where they would be closer than the working pixels. ``given`` is the
    user's factor in the plane, or all three.
    """
    factors = checked_scale(given)
    if len(factors) == 3:
        return factors[0], factors[1], factors[2]
    depth, height, width = voxel_size or (None, None, None)
    pixel = math.sqrt(height * width) if height and width else None
    if factors:
        lateral = factors[0]
    elif widths:
        lateral = if_worthwhile(widths.lateral / usual.lateral)
    else:
        lateral = if_worthwhile(_USUAL_PIXEL_UM / pixel) if pixel else 1.0
    axial = widths.axial / usual.axial if widths and not factors else 1.0
    if pixel and depth:
        axial = max(axial, lateral * pixel / depth if lateral > 1 else 1)
    return if_worthwhile(axial), lateral, lateral


def as_seen_at_scale(widths: Widths, plane: Any, device: torch.device) -> Widths:
    """A (1, y, x) image's widths, measured again at the scale that the network would work at.

    Finer pixels also show fainter and thinner fibres, so one look would leave them too fine.
    """
    factor = if_worthwhile(widths.lateral / USUAL_WIDTHS.lateral)
    for _ in range(_MORE_LOOKS * (factor > 1)):
        seen = thin_neurite_widths(Resampling.by((1, factor, factor), plane.shape)(plane), device)
        if seen is None or seen.lateral < _WORTHWHILE * USUAL_WIDTHS.lateral:
            break
        widths = replace(widths, lateral=factor * seen.lateral)
        factor = widths.lateral / USUAL_WIDTHS.lateral
    return widths


def checked_scale(given: float | Sequence[float] | None) -> list[float]:
    low, high = _LIMITS
    try:
        factors = [] if given is None else [float(factor) for factor in np.ravel(given)]
    except (TypeError, ValueError):
        factors = [math.nan]
    if len(factors) not in (0, 1, 3) or not all(low <= factor <= high for factor in factors):
        raise SettingsError(
            f"`scale` must be one factor for the plane, or three for z, y, x, each between {low} "
            f"and {high:g}, not {given}"
        )
    return factors


def if_worthwhile(factor: float) -> float:
    return round(min(factor, _LIMITS[1]), 2) if factor >= _WORTHWHILE else 1.0


@dataclass(frozen=True)
class Resampling:
    """Two grids that span the same box, so that a mirrored image gives a mirrored result."""

    source: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def by(cls, scale: Sequence[float], source: Sequence[int]) -> Resampling:
        sizes = (max(round(n / f), min(n, 2)) for n, f in zip(source, scale, strict=True))
        return cls(tuple(source), tuple(sizes))

    @property
    def factors(self) -> np.ndarray:
        return np.divide(self.source, self.shape)

    @property
    def back(self) -> Resampling:
        return Resampling(self.shape, self.source)

    def to_source(self, points: np.ndarray) -> np.ndarray:
        return points if self.source == self.shape else (points + 0.5) * self.factors - 0.5

    def to_working(self, points: np.ndarray) -> np.ndarray:
        return self.back.to_source(points)

    def nearest(self, image: Any, box: Box) -> np.ndarray:
        """A box of the new grid, with the source's value at each voxel: for labels and masks."""
        spans = zip(box, self.factors, strict=True)
        rows = [((np.arange(p.start, p.stop) + 0.5) * f).astype(np.int64) for p, f in spans]
        block = np.asarray(image[tuple(slice(row[0], row[-1] + 1) for row in rows)])
        for axis in (2, 1, 0):
            block = block.take(rows[axis] - rows[axis][0], axis)
        return block

    def part(self, values: np.ndarray, known: Box, wanted: Box) -> tuple[Box, np.ndarray]:
        """The new grid's box for the source's box ``wanted``, from the ``values`` in ``known``."""
        spans = zip(wanted, self.factors, strict=True)
        box = tuple(slice(round(span.start / f), round(span.stop / f)) for span, f in spans)
        back = -box_origin(known)
        source = LazyArray(self.source, values.dtype, lambda box: values[moved_box(box, back)])
        return box, self(source)[box]

    def __call__(self, image: Any, levels: Levels | None = None, device: torch.device = CPU) -> Any:
        """A lazy float32 view of ``image`` on the new grid; the image itself if they are the same.

        What is missing by the image's ``levels`` is left out of each mean, and stays missing.
        """
        if self.source == self.shape:
            return image
        find = getattr(image, "occupancy", None)
        occupancy = find and partial(self._occupancy, find)
        read = partial(self._read, image, levels, device)
        return LazyArray(self.shape, np.dtype("f4"), read, occupancy)

    def _read(
        self, image: Any, levels: Levels | None, device: torch.device, box: Box
    ) -> np.ndarray:
        result = np.empty(box_shape(box), np.float32)
        side = max(round((_READ_VOXELS / self.factors.clip(1).prod()) ** (1 / 3)), 1)
        for tile in tiles(result.shape, side, 0):
            spans = zip(
                moved_box(tile.core, box_origin(box)), self.factors, self.source, strict=True
            )
            source, matrices = zip(*(_weights(*span) for span in spans), strict=True)
            pixels = np.asarray(image[source])
            missing = find_missing(pixels, levels or Levels(0.0, 0.0))
            if missing.any():
                share = _apply(matrices, ~missing, 0, device)
                means = _apply(matrices, np.where(missing, 0, pixels), 0, device) / share.clip(1e-6)
                result[tile.core] = np.where(share > 0.5, means, np.nan)
            else:  # less the lowest, so that rounding leaves a constant image constant
                result[tile.core] = _apply(matrices, pixels, float(pixels.min()), device)
        return result

    def _occupancy(self, find: Any) -> Occupancy | None:
        if (stored := find()) is None:
            return None
        # Chunks at least as large as the source's, so that two corners give all that one touches.
        scaled = np.divide(stored.chunk, self.factors)
        chunk = np.ceil(scaled).astype(np.int64) + 1
        corners = stored.indices[:, None] + np.argwhere(np.ones((2, 2, 2))) * (1 - 1e-6)
        voxels = np.minimum(corners.reshape(-1, 3) * scaled, np.subtract(self.shape, 1))
        return Occupancy(tuple(chunk.tolist()), np.unique(voxels.astype(np.int64) // chunk, axis=0))


def _weights(span: slice, factor: float, size: int) -> tuple[slice, csr_array]:
    """The source's span, and a matrix that averages over each new voxel, or interpolates."""
    middles, half = (np.arange(span.start, span.stop) + 0.5) * factor, max(factor, 1) / 2
    cells = np.floor(middles - half)[:, None] + np.arange(math.ceil(2 * half) + 1)
    low, high = middles[:, None] - half, middles[:, None] + half
    overlap = (np.minimum(cells + 1, high) - np.maximum(cells, low)).clip(0) / (2 * half)
    cells = cells.clip(0, size - 1).astype(np.int64)
    rows = np.arange(len(cells)).repeat(cells.shape[1])
    matrix = csr_array((overlap.ravel().astype("f4"), (rows, cells.ravel() - cells.min())))
    return slice(int(cells.min()), int(cells.max()) + 1), matrix


def _apply(
    matrices: Sequence[csr_array], pixels: np.ndarray, ground: float, device: torch.device
) -> np.ndarray:
    """Each turn takes the first axis, and puts it last. On the CPU, sparse products are faster."""
    if device != CPU:
        values = float_tensor(pixels, device) - ground
        for matrix in matrices:
            values = torch.tensordot(values, float_tensor(matrix.toarray(), device), ([0], [1]))
        return (values + ground).cpu().numpy()
    volume = np.subtract(pixels, ground, dtype=np.float32)
    for matrix in matrices:
        volume = (matrix @ volume.reshape(len(volume), -1)).T.reshape(*volume.shape[1:], -1)
    return np.asarray(volume + np.float32(ground))
