"""What every method first does to an image: mark its padding, mend hot pixels, make it bright."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from gpurecon.imaging.hot_pixels import without_hot_pixels
from gpurecon.imaging.intensity import SAMPLE_SIDE, SAMPLES, levels_of_blocks
from gpurecon.imaging.padding import RUN_VOX, is_padding, padding_value
from gpurecon.imaging.polarity import check_polarity, is_dark_on_bright
from gpurecon.imaging.tiling import sample_blocks, tiles
from gpurecon.runtime.devices import CPU
from gpurecon.structures.boxes import Box, Tile
from gpurecon.structures.volume import LazyArray

logger = logging.getLogger(__name__)

_SLAB_VOX = 256  # bounds memory
_LEVEL_BLOCKS = 16  # enough for the background and the noise
_USUAL_NOISES = 2  # a value this near the background is a common one


@dataclass(frozen=True)
class Preparation:
    """The default changes nothing.

    Attributes
    ----------
    polarity
        ``"dark"`` for an image that is to be inverted.
    padding
        The value of its padding, if it has any. Those voxels become NaN.
    background, noise
        Of the image as it was given. Without noise, no pixel counts as hot.
    """

    polarity: str = "bright"
    padding: float | None = None
    background: float = 0.0
    noise: float = 0.0

    @classmethod
    def of(cls, image: Any, polarity: str, name: str, device: torch.device = CPU) -> Preparation:
        """From samples of a (z, y, x) array. With "auto", a dark polarity is found, and said."""
        check_polarity(polarity)
        blocks = list(sample_blocks(image, SAMPLE_SIDE, SAMPLES // 2))
        padding = padding_value(image, blocks)
        if padding is not None:
            logger.info("%s: is padded with %g; that is taken for no tissue", name, padding)
            blocks = [np.where(is_padding(b, padding), np.float32(np.nan), b) for b in blocks]
        levels = levels_of_blocks(blocks[:_LEVEL_BLOCKS], device)
        if polarity == "auto":
            mended = (without_hot_pixels(block, levels.noise) for block in blocks)
            is_dark = is_dark_on_bright(mended, device)
            polarity = "dark" if is_dark else "bright"
            if is_dark:
                logger.warning(
                    "%s: is dark on bright, so it is inverted; `polarity` overrides this", name
                )
        return cls(polarity, padding, levels.background, levels.noise)

    def __call__(self, image: Any) -> Any:
        """The prepared (z, y, x) array: lazy if the image is, and itself if nothing changes."""
        if self == Preparation(background=self.background):
            return image
        keeps_type = self.padding is None and self.polarity == "bright"
        dtype = image.dtype if keeps_type else np.dtype(np.float32)
        occupancy = getattr(image, "occupancy", None)
        view = LazyArray(tuple(image.shape), dtype, partial(self._read, image), occupancy)
        if not isinstance(image, np.ndarray) or isinstance(image, np.memmap):
            return view
        result = None if keeps_type else np.empty(image.shape, dtype)
        for tile in tiles(image.shape, _SLAB_VOX, 0):
            part = view[tile.core]
            if result is None and not np.may_share_memory(part, image):
                result = image.copy()
            if result is not None:
                result[tile.core] = part
        return image if result is None else result

    def for_channel(self, image: Any, name: str) -> Preparation:
        """That of another channel of the same stack, which has the same polarity."""
        return replace(Preparation.of(image, "bright", name), polarity=self.polarity)

    def for_edges(self) -> Preparation:
        """For a method that measures no area: padding that the noise hides has no edge to mend."""
        return replace(self, padding=None) if self._is_padding_faint else self

    @property
    def _is_padding_faint(self) -> bool:
        step = np.inf if self.padding is None else abs(self.padding - self.background)
        return step < _USUAL_NOISES * self.noise

    def _read(self, image: Any, box: Box) -> np.ndarray:
        reach = 1 if self.padding is None else RUN_VOX
        tile = Tile.around(box, (0, reach, reach), image.shape)
        raw = np.asarray(image[tile.outer])
        pixels = without_hot_pixels(raw, self.noise)
        if self.padding is not None:
            is_missing = is_padding(raw, self.padding, self.background, self._is_padding_faint)
            pixels = np.where(is_missing, np.float32(np.nan), pixels.astype(np.float32))
        return (
            -pixels[tile.inner].astype(np.float32)
            if self.polarity == "dark"
            else pixels[tile.inner]
        )
