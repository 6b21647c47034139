"""From a culture's image to the planes that its stages work on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpurecon.cultures.planes import normalise_plane
from gpurecon.imaging.intensity import measure_levels
from gpurecon.imaging.missing import filled
from gpurecon.imaging.preparation import Preparation
from gpurecon.plots.overlay import project
from gpurecon.runtime.devices import host_array
from gpurecon.structures.volume import Volume


@dataclass(frozen=True)
class Projection:
    """The maximum projection of every channel, bright on dark.

    Attributes
    ----------
    planes : (c, y, x) float32
        With missing pixels filled in.
    is_imaged : (y, x) bool
        Where the first marker was imaged.
    markers : (k, y, x)
        The planes of the channels that show the neurons.
    intensity, noise
        The brightest of the markers at each pixel, on a common scale, and its noise.
    polarity
        That of the image as it was given.
    """

    planes: np.ndarray
    is_imaged: np.ndarray
    markers: np.ndarray
    intensity: np.ndarray
    noise: float
    polarity: str

    @classmethod
    def of(cls, volume: Volume, marker_channels: list[int], polarity: str) -> Projection:
        """Project a volume. All channels get the polarity of the first marker."""
        channels = [host_array(volume.channel(index)) for index in range(volume.data.shape[0])]
        first = marker_channels[0]
        of_first = Preparation.of(channels[first], polarity, volume.name)
        projected, imaged = [], []
        for index, channel in enumerate(channels):
            preparation = of_first if index == first else of_first.for_channel(channel, volume.name)
            plane = project(preparation(channel), missing=np.nan)[None]
            imaged.append(np.isfinite(plane[0]))
            if not imaged[-1].all():
                plane = filled(plane, measure_levels(plane))
            projected.append(plane[0])

        planes = np.array(projected, np.float32)
        markers = planes[marker_channels]
        normalised = [normalise_plane(plane, imaged[first], len(markers) > 1) for plane in markers]
        intensities, noises = zip(*normalised, strict=True)
        intensity = np.max(intensities, axis=0)
        return cls(planes, imaged[first], markers, intensity, max(noises), of_first.polarity)
