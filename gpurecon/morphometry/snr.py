"""How clearly an image shows a tracing: PointTree's signal-to-noise ratio."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.ndimage import binary_dilation

from gpurecon.errors import InputError
from gpurecon.io.arrays import volume_of_array
from gpurecon.structures.forest import Forest

__all__ = ["signal_to_noise"]

_SIGNAL_RADIUS_VOX = 3  # PointTree's, for eq. 62–67


def signal_to_noise(image: Any, gold: Forest, *, channel: int | None = None) -> float:
    """Return PointTree's SNR in dB: 10 log₁₀(mean on the centrelines / background's deviation).

    The background is all that lies over three voxels from a centreline. A tracing that does not
    say its units is taken to be in voxels. A background without noise gives infinity.

    Parameters
    ----------
    image
        A `Volume` or an array.
    gold
        Its tracing.
    channel
        The channel to measure, counted from 0.

    Returns
    -------
    The ratio in dB.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    volume = volume_of_array(image)
    pixels = np.asarray(volume.channel(channel))
    if gold.units == "um":
        gold = gold.in_units("voxel", gold.voxel_size or volume.full_voxel_size)
    voxels = gold.sample_cable(0.5)[0].round().astype(np.int64)
    voxels = voxels[((voxels >= 0) & (voxels < pixels.shape)).all(1)]
    if not len(voxels):
        raise InputError(f"{volume.name}: the gold tracing lies outside it; give it in voxels")
    on_centreline = np.zeros(pixels.shape, bool)
    on_centreline[tuple(voxels.T)] = True
    squares = np.arange(-_SIGNAL_RADIUS_VOX, _SIGNAL_RADIUS_VOX + 1) ** 2
    ball = squares[:, None, None] + squares[:, None] + squares <= _SIGNAL_RADIUS_VOX**2
    background = pixels[~binary_dilation(on_centreline, ball)]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.nanmean(pixels[on_centreline], dtype=float) / np.nanstd(background, dtype=float)
        return float(10 * np.log10(ratio))
