"""Choosing the working grid of an image, and resampling to and from it.

The network was trained on thin neurites about three voxels wide. A more finely sampled image is
therefore shrunk to a *working grid* on which they have that width. `choose_scale` picks the factors
from the measured `Widths`, and `Resampling` converts images and coordinates.
"""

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

Scale = tuple[float, float, float]  # image voxels per working voxel along z, y, x; over 1 shrinks
UNSCALED: Scale = (1.0, 1.0, 1.0)

# The middles of the ranges of widths in the generated images that the network was trained on.
USUAL_WIDTHS = Widths(axial=1.7, lateral=1.25)
_MIN_WORTHWHILE_FACTOR = 1.2  # empirical: a smaller one would blur the image, and gain nothing
_REMEASUREMENTS = 2  # the most that `remeasure_at_scale` makes
_USUAL_PIXEL_UM = 0.3  # about the finest detail that a light microscope resolves
_FACTOR_LIMITS = (0.25, 64.0)  # a factor outside them is taken for a mistake
_VOXELS_PER_READ = 1 << 24  # bounds memory


def choose_scale(
    widths: Widths | None,
    voxel_size: PartialSize | None,
    given: float | Sequence[float] | None = None,
    usual: Widths = USUAL_WIDTHS,
) -> Scale:
    """Return the scale at which neurites of ``widths`` get the ``usual`` widths.

    An image is never enlarged, unless ``given`` says so.

    Parameters
    ----------
    widths
        The measured widths. Without them, pixels finer than 0.3 µm are merged to that size.
    voxel_size
        (z, y, x) in µm, as far as it is known. If the planes of a shrunk image would be closer
        together than its working pixels, they are merged too.
    given
        The user's choice, which overrides ``widths``: one factor for y and x, or all three.
    usual
        The widths to aim for.
    """
    factors = checked_scale(given)
    if len(factors) == 3:
        return factors[0], factors[1], factors[2]
    depth, height, width = voxel_size or (None, None, None)
    pixel_um = math.sqrt(height * width) if height and width else None
    if factors:
        lateral = factors[0]
    elif widths:
        lateral = if_worthwhile(widths.lateral / usual.lateral)
    else:
        lateral = if_worthwhile(_USUAL_PIXEL_UM / pixel_um) if pixel_um else 1.0
    axial = widths.axial / usual.axial if widths and not factors else 1.0
    if pixel_um and depth:
        axial = max(axial, lateral * pixel_um / depth if lateral > 1 else 1)
    return if_worthwhile(axial), lateral, lateral


def remeasure_at_scale(widths: Widths, plane: Any, device: torch.device) -> Widths:
    """Refine the ``widths`` of a (1, y, x) image by measuring again after shrinking it.

    Fine pixels also show fainter and thinner fibres, so the first measurement gives too small a
    scale. The result is in the image's own pixels, and is never smaller than ``widths``.
    """
    factor = if_worthwhile(widths.lateral / USUAL_WIDTHS.lateral)
    if factor <= 1:
        return widths
    for _ in range(_REMEASUREMENTS):
        shrunk = Resampling.by((1, factor, factor), plane.shape)(plane)
        measured = thin_neurite_widths(shrunk, device)
        if measured is None or measured.lateral < _MIN_WORTHWHILE_FACTOR * USUAL_WIDTHS.lateral:
            break
        widths = replace(widths, lateral=factor * measured.lateral)
        factor = widths.lateral / USUAL_WIDTHS.lateral
    return widths


def checked_scale(given: float | Sequence[float] | None) -> list[float]:
    """Return the user's scale as a list of 0, 1 or 3 factors, or raise `SettingsError`."""
    low, high = _FACTOR_LIMITS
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
    """Return ``factor`` capped and rounded to two decimals, or 1 if it is too small to help."""
    return round(min(factor, _FACTOR_LIMITS[1]), 2) if factor >= _MIN_WORTHWHILE_FACTOR else 1.0


@dataclass(frozen=True)
class Resampling:
    """The mapping from an image's grid, of shape ``source``, to a new grid of ``shape``.

    The new grid is usually the working grid. Both span exactly the same box, so that a mirrored
    image gives a mirrored result. Call it with an image to resample that.
    """

    source: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def by(cls, scale: Sequence[float], source: Sequence[int]) -> Resampling:
        """Return the resampling that shrinks the shape ``source`` by about ``scale``.

        Sizes are rounded to whole voxels, and no axis is shrunk to fewer than two.
        """
        sizes = (max(round(n / f), min(n, 2)) for n, f in zip(source, scale, strict=True))
        return cls(tuple(source), tuple(sizes))

    @property
    def factors(self) -> np.ndarray:
        """The exact (z, y, x) number of source voxels per new voxel."""
        return np.divide(self.source, self.shape)

    @property
    def back(self) -> Resampling:
        """The inverse resampling, from the new grid to the source."""
        return Resampling(self.shape, self.source)

    def to_source(self, points: np.ndarray) -> np.ndarray:
        """Convert (n, 3) coordinates on the new grid to the source's. Voxel centres are whole."""
        return points if self.source == self.shape else (points + 0.5) * self.factors - 0.5

    def to_working(self, points: np.ndarray) -> np.ndarray:
        """Convert (n, 3) coordinates on the source's grid to the new one's."""
        return self.back.to_source(points)

    def nearest(self, image: Any, box: Box) -> np.ndarray:
        """Resample one ``box`` of the new grid by nearest neighbour, as labels and masks need."""
        spans = zip(box, self.factors, strict=True)
        # For each axis, the source voxel that holds the centre of each new voxel.
        rows = [((np.arange(p.start, p.stop) + 0.5) * f).astype(np.int64) for p, f in spans]
        block = np.asarray(image[tuple(slice(row[0], row[-1] + 1) for row in rows)])
        for axis in (2, 1, 0):
            block = block.take(rows[axis] - rows[axis][0], axis)
        return block

    def part(self, values: np.ndarray, known: Box, wanted: Box) -> tuple[Box, np.ndarray]:
        """Resample one tile of an image that is not available as a whole.

        ``values`` are the voxels in the source's box ``known``. ``wanted`` is a box of the source
        within it, far enough from its faces to interpolate. Returns the box of the new grid that
        corresponds to ``wanted``, and the values in it.
        """
        spans = zip(wanted, self.factors, strict=True)
        box = tuple(slice(round(span.start / f), round(span.stop / f)) for span, f in spans)
        shift = -box_origin(known)
        source = LazyArray(self.source, values.dtype, lambda box: values[moved_box(box, shift)])
        return box, self(source)[box]

    def __call__(self, image: Any, levels: Levels | None = None, device: torch.device = CPU) -> Any:
        """Return a lazy float32 view of ``image`` on the new grid, or itself if the grids match.

        Shrinking averages over each new voxel, and enlarging interpolates linearly. Voxels that are
        missing (see `find_missing`, which takes the ``levels``) are left out of each mean. A new
        voxel of which half or more is missing becomes NaN.
        """
        if self.source == self.shape:
            return image
        source_occupancy = getattr(image, "occupancy", None)
        occupancy = source_occupancy and partial(self._occupancy, source_occupancy)
        read = partial(self._read, image, levels, device)
        return LazyArray(self.shape, np.dtype("f4"), read, occupancy)

    def _read(
        self, image: Any, levels: Levels | None, device: torch.device, box: Box
    ) -> np.ndarray:
        """Resample one ``box`` of the new grid, in tiles that bound how much is read at once."""
        result = np.empty(box_shape(box), np.float32)
        side = max(round((_VOXELS_PER_READ / self.factors.clip(1).prod()) ** (1 / 3)), 1)
        for tile in tiles(result.shape, side, 0):
            core = moved_box(tile.core, box_origin(box))
            axes = zip(core, self.factors, self.source, strict=True)
            source_box, matrices = zip(*(_axis_weights(*axis) for axis in axes), strict=True)
            pixels = np.asarray(image[source_box])
            missing = find_missing(pixels, levels or Levels(0.0, 0.0))
            if missing.any():
                known_share = _apply_weights(matrices, ~missing, 0, device)
                means = _apply_weights(matrices, np.where(missing, 0, pixels), 0, device)
                means = means / known_share.clip(1e-6)
                result[tile.core] = np.where(known_share > 0.5, means, np.nan)
            else:  # with the minimum as offset, rounding leaves a constant image constant
                result[tile.core] = _apply_weights(matrices, pixels, float(pixels.min()), device)
        return result

    def _occupancy(self, source_occupancy: Any) -> Occupancy | None:
        """Convert the list of a sparse store's chunks to the new grid."""
        if (stored := source_occupancy()) is None:
            return None
        # The new chunks are larger than a resampled source chunk. So that chunk's eight corners
        # lie in all the new chunks that it touches.
        scaled_chunk = np.divide(stored.chunk, self.factors)
        chunk = np.ceil(scaled_chunk).astype(np.int64) + 1
        corners = stored.indices[:, None] + np.argwhere(np.ones((2, 2, 2))) * (1 - 1e-6)
        voxels = np.minimum(corners.reshape(-1, 3) * scaled_chunk, np.subtract(self.shape, 1))
        return Occupancy(tuple(chunk.tolist()), np.unique(voxels.astype(np.int64) // chunk, axis=0))


def _axis_weights(span: slice, factor: float, size: int) -> tuple[slice, csr_array]:
    """Return the source's span that a ``span`` of new voxels needs, and the weights between them.

    The weights are a (new voxels, source voxels) matrix, for one axis of ``size`` source voxels.
    Each new voxel averages a window of ``factor`` source voxels. The window is at least one voxel
    wide, which makes it a linear interpolation when enlarging.
    """
    centres = (np.arange(span.start, span.stop) + 0.5) * factor
    half_width = max(factor, 1) / 2
    low = centres[:, None] - half_width
    high = centres[:, None] + half_width
    sources = np.floor(low) + np.arange(math.ceil(2 * half_width) + 1)  # (new voxels, taps)
    weights = (np.minimum(sources + 1, high) - np.maximum(sources, low)).clip(0) / (2 * half_width)
    sources = sources.clip(0, size - 1).astype(np.int64)  # the faces are repeated outwards
    rows = np.arange(len(sources)).repeat(sources.shape[1])
    matrix = csr_array((weights.ravel().astype("f4"), (rows, sources.ravel() - sources.min())))
    return slice(int(sources.min()), int(sources.max()) + 1), matrix


def _apply_weights(
    matrices: Sequence[csr_array], pixels: np.ndarray, offset: float, device: torch.device
) -> np.ndarray:
    """Multiply (z, y, x) ``pixels`` by one matrix of weights along each axis.

    ``offset`` is subtracted before and added after. Each product resamples the first axis and moves
    it last, so three restore the order. The CPU uses sparse products, which are faster there.
    """
    if device != CPU:
        values = float_tensor(pixels, device) - offset
        for matrix in matrices:
            values = torch.tensordot(values, float_tensor(matrix.toarray(), device), ([0], [1]))
        return (values + offset).cpu().numpy()
    volume = np.subtract(pixels, offset, dtype=np.float32)
    for matrix in matrices:
        volume = (matrix @ volume.reshape(len(volume), -1)).T.reshape(*volume.shape[1:], -1)
    return np.asarray(volume + np.float32(offset))
