"""How thick a neurite is at each node."""

from __future__ import annotations

import numpy as np
import torch
from scipy.sparse import csr_array

from gpurecon.fields.sampling import Voxels, device_of, values_at
from gpurecon.runtime.compiled import compiled
from gpurecon.runtime.transfers import send_together
from gpurecon.structures.curves import Curves, normals

_STEP_VOX = 0.75  # between samples of a profile
_STEPS = 16  # so radii reach 11 voxels
_BACKGROUND_QUANTILE = 0.2  # of a profile
_NODES_AT_ONCE = 1 << 15  # bounds memory
_WIDEST_SIDE_RATIO = 1.3  # of the radius to the narrower half of a profile
_ROUNDING = 1e-9  # of a grey value
_THINNEST_VOX = 0.5  # nothing thinner can be seen


def measure_radii(curves: Curves, image: Voxels, signal: float = 0.0) -> Curves:
    """Set each node's radius to half the neurite's width at half height in ``image``.

    The width is taken in the image plane, where a microscope blurs least. Given the ``signal`` of
    the image's brightest structures, the height is kept too: as a share of that, in `contrast`.

    Parameters
    ----------
    curves
        Centrelines, in voxels.
    image
        A (z, y, x) array.
    signal
        In its grey values; with 0, every contrast is 1.

    Returns
    -------
    `Curves`.
    """
    if not len(curves):
        return curves
    profiles = _cross_profiles(curves, image)
    rank, rest = divmod(_BACKGROUND_QUANTILE * (2 * _STEPS - 1), 1)
    below, above = np.sort(profiles)[:, int(rank) : int(rank) + 2].T
    background = (1 - rest) * below + rest * above
    height = profiles[:, 0] - background

    half_widths = _half_widths(profiles.reshape(-1, 2, _STEPS), height)
    # A node on the flat foot of something brighter has a height of 0, give or take rounding. Its
    # width would then be either nothing or the whole profile, so it is set to nothing.
    rounding = _ROUNDING * np.abs(background)
    half_widths[(height <= rounding) & (profiles.max(1) > background + rounding)] = 0
    # One side may run into a neighbour or along a branch, so the narrower side sets a limit.
    radii = np.minimum(half_widths.mean(1), _WIDEST_SIDE_RATIO * half_widths.min(1))
    radii = np.maximum(np.median(radii[curves.windows(2)], axis=1), _THINNEST_VOX)
    contrast = height / signal if signal else 1.0
    return curves.without_cues().with_values(radius=radii, contrast=contrast)


def _cross_profiles(curves: Curves, image: Voxels) -> np.ndarray:
    """Return (n, 2 × steps) samples: from each node outward to one side, and then to the other.

    Each profile is averaged with those of the four nearest nodes on its centreline, against noise.
    """
    across = normals(curves.tangents())[:, 0]
    points, sideways = send_together([curves.points.astype(np.float64), across], device_of(image))
    steps = _STEP_VOX * torch.arange(_STEPS, dtype=torch.float64, device=points.device)
    offsets = torch.cat([-steps, steps])[:, None]
    chunks = zip(points.split(_NODES_AT_ONCE), sideways.split(_NODES_AT_ONCE), strict=True)
    parts = [values_at(image, at[:, None].addcmul(offsets, along[:, None])) for at, along in chunks]
    profiles = torch.cat(parts).cpu().numpy()
    profiles[~np.isfinite(profiles)] = 0

    # As a sparse product, the mean needs no (n, 5, 2 × steps) array.
    windows = curves.windows(2)
    weights = np.full(windows.size, 1 / windows.shape[1])
    row_starts = np.arange(0, windows.size + 1, windows.shape[1])
    return np.asarray(csr_array((weights, windows.ravel(), row_starts)) @ profiles)


@compiled
def _half_widths(profiles: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Return the (n, 2) distances at which (n, side, step) profiles fall by half their height."""
    widths = np.empty((len(profiles), 2))
    for node in range(len(profiles)):
        for side in range(2):
            profile, centre, half = profiles[node, side], profiles[node, 0, 0], height[node] / 2
            first_below = 0  # or the last step, if none is below half the height
            while first_below < _STEPS - 1 and profile[first_below] - centre + half >= 0:
                first_below += 1
            step = max(first_below, 1)
            before, after = profile[step - 1] - centre + half, profile[step] - centre + half
            fraction = min(max(before / max(before - after, 1e-12), 0.0), 1.0)
            widths[node, side] = _STEP_VOX * (step - 1 + fraction)
    return widths
