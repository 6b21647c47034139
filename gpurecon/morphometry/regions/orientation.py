"""The anatomical directions of three axes, as three letters.

Each letter names the side at which its axis *starts*, as in BrainGlobe: ``a``nterior or
``p``osterior, ``s``uperior or ``i``nferior, ``l``eft or ``r``ight. Users give the letters in the
order x, y, z. The functions here take them in the order of the columns or axes that they describe.
"""

from __future__ import annotations

import itertools

import numpy as np

from gpurecon.errors import SettingsError

FRONT_BACK, TOP_BOTTOM, LEFT_RIGHT = "ap", "si", "lr"
ANATOMICAL_AXES = (FRONT_BACK, TOP_BOTTOM, LEFT_RIGHT)
BRAINGLOBE = "asr"  # of the three array axes of every BrainGlobe atlas
ALLEN = "asl"  # of x, y and z in the Allen Institute's Common Coordinate Framework
ORIENTATIONS = tuple(
    "".join(letters)
    for axes in itertools.permutations(ANATOMICAL_AXES)
    for letters in itertools.product(*axes)
)


def checked_orientation(letters: object, name: str) -> str:
    """Return the letters in lower case. An error calls them ``name``."""
    if str(letters).lower() not in ORIENTATIONS:
        raise SettingsError(
            f"{name} must be three letters, one each of a or p, s or i, and l or r, "
            f"such as asr; not {letters!r}"
        )
    return str(letters).lower()


def axis_along(orientation: str, anatomical_axis: str) -> int:
    """Return which of the three axes runs along one of the `ANATOMICAL_AXES`."""
    return next(axis for axis, letter in enumerate(orientation) if letter in anatomical_axis)


def matching_axes(source: str, target: str) -> tuple[list[int], np.ndarray]:
    """Return for each axis of ``target`` its axis in ``source``, and whether that is reversed."""
    directions = [next(pair for pair in ANATOMICAL_AXES if letter in pair) for letter in target]
    axes = [axis_along(source, direction) for direction in directions]
    is_reversed = [source[axis] != letter for axis, letter in zip(axes, target, strict=True)]
    return axes, np.array(is_reversed)


def reorient(points: np.ndarray, source: str, target: str, last: np.ndarray) -> np.ndarray:
    """Return (n, 3) points with the axes of ``target`` in place of those of ``source``.

    A reversed axis counts back from ``last``, the position of the last voxel on the target's axes.
    """
    axes, is_reversed = matching_axes(source, target)
    return np.where(is_reversed, last - points[:, axes], points[:, axes])
