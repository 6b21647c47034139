"""RGB pictures that hold only one channel: grey, or shades of one colour."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gpurecon.structures.volume import Volume

_PIXELS_AT_ONCE = 1 << 20  # bounds memory
# These are chosen, and are shares of the variance of the strongest of red, green and blue.
_MOST_UNEXPLAINED = 0.002  # leaves room for rounding
_MOST_UNEXPLAINED_IN_JPEG = 0.02
_LEAST_FOR_RED = 0.2


class ColourPicture(Volume):
    """A `Volume` of red, green and blue, which needs no choice of channel if all are alike."""

    def channel_index(self, index: int | None = None, flag: str = "channel") -> int:
        if index is None and self.data.shape[0] == 3:
            index = self._only_channel
        return super().channel_index(index, flag)

    @cached_property
    def _only_channel(self) -> int | None:
        """The channel to use if the others are multiples of it or constant, and otherwise None."""
        covariance = self._covariance()
        variances = covariance.diagonal()
        strongest = int(variances.argmax())
        largest = variances[strongest]
        if largest <= 0:
            return 0
        unexplained = variances - covariance[strongest].clip(0) ** 2 / largest
        is_jpeg = self.name.lower().endswith((".jpg", ".jpeg"))
        limit = _MOST_UNEXPLAINED_IN_JPEG if is_jpeg else _MOST_UNEXPLAINED
        if unexplained.max() > limit * largest:
            return None
        return 0 if variances[0] >= _LEAST_FOR_RED * largest else strongest

    def _covariance(self) -> np.ndarray:
        """Return the (3, 3) covariance of the channels over all pixels."""
        depth, height, width = self.shape
        rows = max(_PIXELS_AT_ONCE // width, 1)
        sums, products = np.zeros(3), np.zeros((3, 3))
        for z in range(depth):
            for y in range(0, height, rows):
                colours = np.asarray(self.data[:, z, y : y + rows], np.float64).reshape(3, -1)
                sums += colours.sum(1)
                products += colours @ colours.T
        count = depth * height * width
        return products / count - np.outer(sums, sums) / count**2
