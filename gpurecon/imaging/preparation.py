"""The cleaning that every method starts with.

`Preparation.of` measures what an image needs, from samples. Calling the result applies it, box by
box, in `Preparation._read`: hot pixels are replaced, padding and lettering become NaN, seams and
regions of different gain are evened out, and a dark-on-bright image is negated, in that order.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from gpurecon.imaging import lettering, regions
from gpurecon.imaging.hot_pixels import without_hot_pixels
from gpurecon.imaging.intensity import (
    SAMPLE_SIDE,
    SAMPLES,
    BlockMeasures,
    levels_of_measures,
    measure_blocks,
)
from gpurecon.imaging.padding import RUN_VOX, is_padding, padding_value
from gpurecon.imaging.polarity import check_polarity, is_dark_on_bright
from gpurecon.imaging.seams import Seam, find_seams, without_seams
from gpurecon.imaging.tiling import sample_blocks, tiles
from gpurecon.runtime.devices import CPU
from gpurecon.structures.boxes import Box, Tile
from gpurecon.structures.volume import LazyArray

logger = logging.getLogger(__name__)

_TILE_VOX = 256  # an image in memory is prepared in tiles of this side, to bound temporaries
_LEVEL_BLOCKS = 16  # this many sampled blocks are enough for the background and the noise
_POLARITY_BLOCKS = 256  # the most that are read if the first samples do not show the polarity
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
    lettering
        The value in which a caption or a scale bar was drawn onto it, if any. Those become NaN.
    seams
        The bands in which its tiles overlap and add up.
    region_levels
        If its regions differ in gain, pairs of a background and the noise there; see `regions`.
    """

    polarity: str = "bright"
    padding: float | None = None
    background: float = 0.0
    noise: float = 0.0
    lettering: float | None = None
    seams: tuple[Seam, ...] = ()
    region_levels: regions.RegionLevels = ()

    def __post_init__(self) -> None:
        for name in ("seams", "region_levels"):  # JSON turns tuples into lists
            object.__setattr__(self, name, tuple(map(tuple, getattr(self, name))))

    @classmethod
    def of(cls, image: Any, polarity: str, name: str, device: torch.device = CPU) -> Preparation:
        """Measure the preparation of a (z, y, x) array from sampled blocks.

        ``polarity`` is "bright", "dark", or "auto" to detect it. Whatever is detected is logged,
        under the image's ``name``.
        """
        check_polarity(polarity)
        blocks = list(sample_blocks(image, SAMPLE_SIDE, SAMPLES // 2))
        padding = padding_value(image, blocks)
        if padding is not None:
            logger.info("%s: is padded with %g; that is taken for no tissue", name, padding)
        blocks = [_without_padding(block, padding) for block in blocks]
        measures = measure_blocks(blocks, device)
        levels = levels_of_measures(measures[:_LEVEL_BLOCKS])
        if polarity == "auto":
            more_blocks = sample_blocks(image, SAMPLE_SIDE, _POLARITY_BLOCKS)  # read on demand
            is_dark = is_dark_on_bright(
                (without_hot_pixels(block, levels.noise) for block in blocks),
                device,
                (
                    without_hot_pixels(_without_padding(b, padding), levels.noise)
                    for b in more_blocks
                ),
            )
            polarity = "dark" if is_dark else "bright"
            if is_dark:
                logger.warning(
                    "%s: is dark on bright, so it is inverted; `polarity` overrides this", name
                )
        preparation = cls(polarity, padding, levels.background, levels.noise)
        return preparation._with_artefacts(image, measures, name)

    def _with_artefacts(self, image: Any, blocks: list[BlockMeasures], name: str) -> Preparation:
        """Return a copy that also corrects the lettering, seams and regions that the image has."""
        if self.polarity == "dark":  # these searches take the specimen to be the bright part
            return self
        ink = lettering.ink_value(image, self.padding)
        if ink is not None:
            logger.warning(
                "%s: has text or a scale bar drawn onto it; that is left out where its edges are "
                "sharp, so check the rest",
                name,
            )
        seams = find_seams(image)
        if seams:
            logger.warning("%s: has %d bright seams, which are evened out", name, len(seams))
        region_levels = regions.measure_regions(blocks)
        if region_levels:
            logger.info("%s: its regions differ in background or gain, and are evened out", name)
        return replace(self, lettering=ink, seams=seams, region_levels=region_levels)

    def __call__(self, image: Any) -> Any:
        """Return the prepared (z, y, x) array. The input is never changed.

        The result is lazy unless the image is in memory. It keeps its type if only hot pixels
        change, and is otherwise float32. If nothing changes, it may be the image itself.
        """
        if self == Preparation(background=self.background):  # there is nothing to correct
            return image
        keeps_type = self == Preparation(background=self.background, noise=self.noise)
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
        """Measure the preparation of another channel of the stack, but keep this one's polarity.

        Its regions are not evened out, since its intensities are what is measured.
        """
        own = Preparation.of(image, "bright", name)
        if self.polarity == "dark":
            return Preparation("dark", own.padding, own.background, own.noise)
        return replace(own, region_levels=())

    def ignoring_faint_padding(self) -> Preparation:
        """Return a copy that leaves the padding unmarked if its value is within the noise.

        Such padding makes no visible edge. This suits a method that only has to avoid false edges,
        and does not measure the imaged area.
        """
        return replace(self, padding=None) if self._is_padding_faint else self

    def keeping_bright_tissue(self) -> Preparation:
        """Return a copy that evens regions out only if they differ in gain.

        An evenly stained mass of tissue is a flat, bright region too. This suits a method that
        must report such tissue.
        """
        return (
            self if regions.differ_in_gain(self.region_levels) else replace(self, region_levels=())
        )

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
        margin += lettering.MARGIN_PX * (self.lettering is not None)
        margin += regions.MARGIN_PX * bool(self.region_levels)
        tile = Tile.around(box, (0, margin, margin), image.shape)
        raw = np.asarray(image[tile.outer])
        pixels = without_hot_pixels(raw, self.noise)
        if self.padding is not None:
            is_missing = is_padding(raw, self.padding, self.background, self._is_padding_faint)
            pixels = np.where(is_missing, np.float32(np.nan), pixels.astype(np.float32))
        if self.lettering is not None:
            is_missing = lettering.is_lettering(raw, self.lettering)
            pixels = np.where(is_missing, np.float32(np.nan), pixels.astype(np.float32))
        if self.seams:
            pixels = without_seams(pixels, self.seams, tile.outer)
        if self.region_levels:
            pixels = regions.evened_out(pixels, self.region_levels)
        pixels = pixels[tile.inner]
        return -pixels.astype(np.float32) if self.polarity == "dark" else pixels


def _without_padding(block: np.ndarray, padding: float | None) -> np.ndarray:
    """Return a sampled block with NaN for its padding.

    The levels are not known yet, so this is the plain test. `Preparation._read` refines it.
    """
    return (
        block if padding is None else np.where(is_padding(block, padding), np.float32("nan"), block)
    )
