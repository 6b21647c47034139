"""The cleaning that every method starts with: hot pixels, padding and polarity.

`Preparation.of` measures what an image needs, from samples. Calling the result applies it, box by
box, in `Preparation._read`: hot pixels are replaced, padding becomes NaN, and a dark-on-bright
image is negated, in that order.
"""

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

_TILE_VOX = 256  # an image in memory is prepared in tiles of this side, to bound temporaries
_LEVEL_BLOCKS = 16  # this many sampled blocks are enough for the background and the noise
_FAINT_PADDING_NOISES = 2  # noise often gives values within this many deviations of its mean


@dataclass(frozen=True)
class Preparation:
    """The corrections that one image needs. Call it with the image to apply them.

    The default values change nothing. Work folders store the attributes by name as JSON, and one
    that an older folder lacks takes its default.

    Attributes
    ----------
    polarity
        ``"bright"``, or ``"dark"`` for an image that is to be negated.
    padding
        The value of its padding, if it has any. Those voxels become NaN.
    background, noise
        The levels of the image as it was given, without its padding. If the noise is 0, no pixel
        counts as hot.
    """

    polarity: str = "bright"
    padding: float | None = None
    background: float = 0.0
    noise: float = 0.0

    @classmethod
    def of(cls, image: Any, polarity: str, name: str, device: torch.device = CPU) -> Preparation:
        """Measure the preparation of a (z, y, x) array from sampled blocks.

        ``polarity`` is "bright", "dark", or "auto" to detect it. Detected padding and a detected
        dark polarity are logged, under the image's ``name``.
        """
        check_polarity(polarity)
        blocks = list(sample_blocks(image, SAMPLE_SIDE, SAMPLES // 2))
        padding = padding_value(image, blocks)
        if padding is not None:
            logger.info("%s: is padded with %g; that is taken for no tissue", name, padding)
            # The levels are not known yet, so this is the plain test. `_read` refines it with them.
            blocks = [np.where(is_padding(b, padding), np.float32(np.nan), b) for b in blocks]
        levels = levels_of_blocks(blocks[:_LEVEL_BLOCKS], device)
        if polarity == "auto":
            cleaned = (without_hot_pixels(block, levels.noise) for block in blocks)
            is_dark = is_dark_on_bright(cleaned, device)
            polarity = "dark" if is_dark else "bright"
            if is_dark:
                logger.warning(
                    "%s: is dark on bright, so it is inverted; `polarity` overrides this", name
                )
        return cls(polarity, padding, levels.background, levels.noise)

    def __call__(self, image: Any) -> Any:
        """Return the prepared (z, y, x) array. The input is never changed.

        The result is lazy unless the image is in memory. It is float32 if it is padded or negated,
        and otherwise keeps its type. If nothing changes, it may be the image itself.
        """
        if self == Preparation(background=self.background):  # there is nothing to correct
            return image
        keeps_type = self.padding is None and self.polarity == "bright"
        dtype = image.dtype if keeps_type else np.dtype(np.float32)
        occupancy = getattr(image, "occupancy", None)
        view = LazyArray(tuple(image.shape), dtype, partial(self._read, image), occupancy)
        if not isinstance(image, np.ndarray) or isinstance(image, np.memmap):
            return view
        # If only hot pixels can change, the image is copied when the first of them is found.
        result = None if keeps_type else np.empty(image.shape, dtype)
        for tile in tiles(image.shape, _TILE_VOX, 0):
            prepared = view[tile.core]
            if result is None and not np.may_share_memory(prepared, image):
                result = image.copy()
            if result is not None:
                result[tile.core] = prepared
        return image if result is None else result

    def for_channel(self, image: Any, name: str) -> Preparation:
        """Measure the preparation of another channel of the stack, but keep this one's polarity."""
        return replace(Preparation.of(image, "bright", name), polarity=self.polarity)

    def ignoring_faint_padding(self) -> Preparation:
        """Return a copy that leaves the padding unmarked if its value is within the noise.

        Such padding makes no visible edge. This suits a method that only has to avoid false edges,
        and does not measure the imaged area.
        """
        return replace(self, padding=None) if self._is_padding_faint else self

    @property
    def _is_padding_faint(self) -> bool:
        """Whether the padding's value is one that the background's noise often takes too."""
        contrast = np.inf if self.padding is None else abs(self.padding - self.background)
        return contrast < _FAINT_PADDING_NOISES * self.noise

    def _read(self, image: Any, box: Box) -> np.ndarray:
        """Read and correct one box, with a margin in y and x for the corrections to look at.

        There is no margin in z: the test for hot pixels mirrors the box at its end planes.
        """
        margin = 1 if self.padding is None else RUN_VOX
        tile = Tile.around(box, (0, margin, margin), image.shape)
        raw = np.asarray(image[tile.outer])
        pixels = without_hot_pixels(raw, self.noise)
        if self.padding is not None:
            is_missing = is_padding(raw, self.padding, self.background, self._is_padding_faint)
            pixels = np.where(is_missing, np.float32(np.nan), pixels.astype(np.float32))
        pixels = pixels[tile.inner]
        return -pixels.astype(np.float32) if self.polarity == "dark" else pixels
