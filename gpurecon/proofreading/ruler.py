"""Lengths in a question's picture: its scale bar, and the thickness of its slab."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpurecon.proofreading.crops import Projection
from gpurecon.proofreading.image import TracedImage


@dataclass(frozen=True)
class Ruler:
    """A voxel's (3,) ``sides`` in ``units``, which are named as those of a `Forest`."""

    sides: np.ndarray
    units: str | None

    @classmethod
    def of(cls, image: TracedImage, tracing_units: str | None) -> Ruler:
        """Measure in µm if the tracing or the image has them, and else as the tracing does."""
        if tracing_units != "um" and (size := image.volume.full_voxel_size):
            return cls(np.array(size), "um")
        return cls(image.scale, tracing_units)

    def bar(self, axis: int, most_voxels: float) -> tuple[float, str]:
        """Return the longest round length that fits along an axis, in voxels and in words."""
        most = most_voxels * self.sides[axis]
        decade = 10 ** np.floor(np.log10(most))
        length = decade * next((digit for digit in (5, 2) if digit * decade <= most), 1)
        return float(length / self.sides[axis]), self._text(length)

    def thickness(self, projection: Projection) -> str:
        """Return words such as ``slab 12 µm thick``."""
        first, last = projection.slab
        if first == last:
            return "one plane"
        return f"slab {self._text((last - first + 1) * self.sides[projection.axes[2]])} thick"

    def _text(self, length: float) -> str:
        number = np.format_float_positional(length, 3, fractional=False, trim="-")
        return f"{number} {'µm' if self.units == 'um' else 'voxels' if self.units else 'units'}"
