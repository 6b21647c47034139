"""The voxels around a question: reading them ahead, and projecting a slab of them."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from gpurecon.proofreading.image import TracedImage
from gpurecon.proofreading.questions import Question
from gpurecon.structures.boxes import Box, box_origin, box_shape
from gpurecon.structures.forest import Forest

# In working voxels.
_LEAST_RADIUS = 28  # of a crop: enough to see where each arm is heading
_LEAST_ARM = 16  # beyond the ends of a long join
_MOST_RADIUS = 96
_SMOOTHING = 0.6  # against noise, which a maximum would pick up

_MOST_VOXELS = 256**3  # of a crop
_CROPS_KEPT = 12
_PERCENTILES = (25, 90, 99.7)  # of a projection: black, and the lowest and highest level of white
_HEADROOM = 3  # white over the brightest neurite in question; a brighter neighbour saturates
_FAINTEST_GREY = 0.5  # to which the gamma lifts the faintest neurite in question
_GAMMAS = (0.4, 1.0)  # the least and the most


@dataclass(frozen=True)
class Window:
    """A cube in the specimen: its centre in voxels, and half its side in working voxels."""

    centre: tuple[float, ...]
    radius: float

    @classmethod
    def around(
        cls, question: Question, forest: Forest, image: TracedImage, zoom: float = 1.0
    ) -> Window:
        """Return the window that shows all nodes of a question, and some way along their arms."""
        points = forest.points[[*question.nodes]] if question.is_join else [question.place[:3]]
        voxels = image.to_voxels(points)
        half_extent = (np.ptp(voxels, axis=0) * image.spacing).max() / 2
        radius = np.clip(half_extent + _LEAST_ARM, _LEAST_RADIUS, _MOST_RADIUS) / zoom
        voxel_count = np.minimum(2 * radius / image.spacing, image.volume.shape).prod()
        radius *= min(_MOST_VOXELS / voxel_count, 1) ** (1 / 3)
        centre = (voxels.min(0) + voxels.max(0)) / 2
        return cls(tuple(centre.tolist()), float(radius))

    def box(self, image: TracedImage) -> Box:
        """Return the image's voxels in the window. It is empty for a window outside the image."""
        half_sides = self.radius / image.spacing
        corners = np.floor(self.centre - half_sides), np.ceil(self.centre + half_sides) + 1
        low, high = np.clip(corners, 0, image.volume.shape).astype(int).tolist()
        return tuple(map(slice, low, high))


@dataclass(frozen=True)
class Projection:
    """The brightest voxels of a slab, as seen along one axis.

    Attributes
    ----------
    axes
        The image's axes that run down the picture, across it, and into it.
    grey : (h, w) uint8
    depth : (h, w)
        Where along the third axis each pixel's voxel lies.
    corner
        The voxel of the first pixel, along the first two axes.
    slab
        The first and the last plane that was projected, along the third. Both lie in the crop.
    """

    axes: tuple[int, int, int]
    grey: np.ndarray
    depth: np.ndarray
    corner: np.ndarray
    slab: tuple[int, int]

    def voxel_at(self, down: float, across: float) -> np.ndarray | None:
        """Return the z, y, x of what is seen at a point of the picture, or None outside it."""
        if (pixel := self._pixel_at(down, across)) is None:
            return None
        voxel = np.zeros(3)
        voxel[list(self.axes)] = down, across, self.depth[pixel]
        return voxel

    def grey_at(self, down: float, across: float) -> int:
        """Return the grey value at a point of the picture, or 0 outside it."""
        pixel = self._pixel_at(down, across)
        return 0 if pixel is None else int(self.grey[pixel])

    def _pixel_at(self, down: float, across: float) -> tuple[int, ...] | None:
        pixel = np.round(np.subtract((down, across), self.corner)).astype(int)
        return None if (pixel < 0).any() or (pixel >= self.grey.shape).any() else tuple(pixel)


@dataclass(frozen=True)
class Crop:
    """Smoothed (z, y, x) ``pixels``, bright on dark, from the image's voxel ``corner`` on."""

    pixels: np.ndarray
    corner: np.ndarray

    @classmethod
    def read(cls, image: TracedImage, window: Window) -> Crop:
        box = window.box(image)
        if 0 in box_shape(box):
            return cls(np.zeros((1, 1, 1), np.float32), box_origin(box))
        pixels = np.asarray(image.pixels[box], np.float32) * (-1 if image.is_dark else 1)
        is_known = np.isfinite(pixels)
        if not is_known.all():
            pixels[~is_known] = pixels[is_known].min() if is_known.any() else 0
        return cls(gaussian_filter(pixels, _SMOOTHING * image.working_voxel), box_origin(box))

    def project(
        self, axes: tuple[int, int, int], slab: tuple[float, float], neurites: list[np.ndarray]
    ) -> Projection:
        """Project the voxels within ``slab`` along the last of ``axes``.

        The contrast is the projection's own, and shows each of the (k, 3) ``neurites``.
        """
        pixels, corner = self.pixels.transpose(axes), self.corner[list(axes)]
        ends = np.array([np.floor(slab[0]), np.ceil(slab[1])]) - corner[2]
        first, last = ends.clip(0, pixels.shape[2] - 1).astype(int)
        pixels = pixels[..., first : last + 1]
        brightest, depth = pixels.max(2), corner[2] + first + pixels.argmax(2)
        black, least_white, most_white = np.percentile(brightest, _PERCENTILES)
        levels = [self._median_at(neurite) for neurite in neurites]
        white = np.clip(black + _HEADROOM * (max(levels) - black), least_white, most_white)
        span = (white - black) or np.ptp(brightest) or 1
        faintest = (min(levels) - black) / span
        gamma = np.clip(np.log(_FAINTEST_GREY) / np.log(np.clip(faintest, 0.01, 0.99)), *_GAMMAS)
        level = ((brightest - black) / span).clip(0, 1) ** gamma
        grey = np.ascontiguousarray(255 * level, np.uint8)
        planes = int(corner[2] + first), int(corner[2] + last)
        return Projection(axes, grey, depth, corner[:2], planes)

    def _median_at(self, voxels: np.ndarray) -> float:
        indices = (voxels - self.corner).round().clip(0, np.subtract(self.pixels.shape, 1))
        return float(np.median(self.pixels[*indices.astype(int).T]))


class CropReader:
    """Reads crops in the background, and keeps the last few."""

    def __init__(self, image: TracedImage) -> None:
        self.image = image
        self._threads = ThreadPoolExecutor(2)  # so that a slow read ahead holds nothing up
        self._crops: OrderedDict[Window, Future[Crop]] = OrderedDict()

    def request(self, windows: Sequence[Window]) -> Future[Crop]:
        """Return the first window's crop, and read the others after it.

        Earlier requests that have not begun are dropped, and those that failed are tried again.
        """
        for window, crop in list(self._crops.items()):
            if crop.cancel() or (crop.done() and crop.exception()):
                del self._crops[window]
        for window in windows:
            if window not in self._crops:
                self._crops[window] = self._threads.submit(Crop.read, self.image, window)
            self._crops.move_to_end(window)
        while len(self._crops) > max(_CROPS_KEPT, len(windows)):
            self._crops.popitem(last=False)
        return self._crops[windows[0]]

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
