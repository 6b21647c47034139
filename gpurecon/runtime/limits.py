"""Refusing at once what would take all memory or never end.

Each limit lies well above what users bring, so a value beyond one is nearly always a slip, such as
nanometres given for micrometres. The manual lists them in one table.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from gpurecon.errors import InputError, SettingsError

MOST_VOXELS_IN_MEMORY = 1 << 32  # for a step that needs all at once; 17 GB as float32
MOST_PIXELS_IN_MEMORY = 1 << 30  # of a plane, which has many more maps than a stack
DIAMETERS_VOX = (1, 2000)  # of a nucleus or a soma; nor may it exceed its image
SPINE_PIXELS_UM = (0.005, 2)  # from electron microscopy to the length of a long spine
SPINE_PLANES_UM = 20  # their greatest distance
WIDEST_DENDRITE_UM = 5000  # of a surface; a piece of dendrite in nanometres is wider
MOST_BATCH_VOXELS = 1 << 28  # in a step of training, such as 16 patches of 256³
MOST_ANISOTROPY = 1000  # between two sides of a voxel
# An edge of a tracing may be as long as the larger of these two.
LONGEST_EDGE_DIAGONALS, LONGEST_EDGE_VOX = 2, 10_000  # the first in diagonals of its image
MOST_CABLE_VOX = 20_000_000  # of a tracing that is followed voxel by voxel; about 1 GB


def check_fits_in_memory(name: str, shape: Sequence[int], what: str, remedy: str) -> None:
    """Refuse an array of ``shape`` if it is too large to be held. ``what`` is held at once."""
    most = MOST_PIXELS_IN_MEMORY if len(shape) == 2 else MOST_VOXELS_IN_MEMORY
    if math.prod(shape) > most:
        sides = " × ".join(map(str, shape))
        raise InputError(
            f"{name}: {what} would have {sides} voxels, over {most:,} in all; {remedy}"
        )


def check_diameter(
    name: str, diameter: float, pixel_um: float | None, shape: Sequence[int]
) -> None:
    """Refuse a diameter that no cell in an image of ``shape`` has. 0 stands for an estimate."""
    pixels = diameter / (pixel_um or 1)
    least, most = DIAMETERS_VOX[0], min(DIAMETERS_VOX[1], max(shape))
    if diameter and not least <= pixels <= most:
        raise SettingsError(
            f"{name}: a diameter of {diameter:g} comes to {pixels:.3g} pixels, not {least} to "
            f"{most}; check that it and `voxel_size` are in µm"
        )


def check_anisotropy(name: str, voxel_um: Sequence[float] | None) -> None:
    """Refuse a voxel whose sides differ so much that they must be in different units."""
    if voxel_um is not None and max(voxel_um) > MOST_ANISOTROPY * min(voxel_um):
        raise InputError(
            f"{name}: the sides of its voxels, {tuple(voxel_um)}, differ over {MOST_ANISOTROPY} "
            "times; give `voxel_size` with each in µm"
        )


def check_tracing_fits(name: str, edge_lengths: np.ndarray, shape: Sequence[int]) -> None:
    """Refuse a tracing, in voxels, that is too long to follow through an image of ``shape``."""
    longest = max(LONGEST_EDGE_DIAGONALS * math.hypot(*shape), LONGEST_EDGE_VOX)
    if edge_lengths.max(initial=0) > longest:
        raise InputError(
            f"{name}: a node lies {edge_lengths.max():.3g} "
            "voxels from its parent, far beyond the image; mend it, or check the tracing's units"
        )
    if edge_lengths.sum() > MOST_CABLE_VOX:
        raise InputError(
            f"{name}: has {edge_lengths.sum():.3g} voxels of cable, over {MOST_CABLE_VOX:,}; "
            "check its units, or cut out the part that lies in the image"
        )
