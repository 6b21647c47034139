"""Which generated nuclei a person would label, and where they would draw the outlines."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpurecon.scenes.microscope.model import Halo, Optics
from gpurecon.scenes.neurons.trees import MARGIN_VOX
from gpurecon.scenes.nuclei.territories import Ellipsoids

# A label is the true surface where the blur is under a share of the nucleus's radius. Beyond that
# it takes in the blur: up to so many deviations along the blurred axis, and some along the others.
RESOLVED_SHARE = 0.28
OUTLINE_SIGMAS = 1.6
_WIDENING = 0.2
_PROBES = 0.55 * np.vstack([np.eye(3), -np.eye(3)])  # places in the unit ball


def outlined_bodies(
    bodies: Ellipsoids, blur_vox: Sequence[float], clarity: np.ndarray
) -> Ellipsoids:
    """Return the shapes that a person would outline, in the coordinates of the image.

    ``clarity`` is each nucleus's intensity over the noise and stray light that hide its blurred
    edge. The clearer it is, the further out that edge is drawn.
    """
    blurs = blur_vox / bodies.half_sides
    excess = 3.2 * (blurs - RESOLVED_SHARE).clip(0)
    widening = _WIDENING * excess.max(1, keepdims=True).clip(0, 1)
    growth = np.maximum(np.minimum(excess, OUTLINE_SIGMAS * blurs), widening)
    growth *= np.interp(np.log(clarity), np.log([1.2, 8, 60]), [0.4, 1, 1.45])[:, None]
    return Ellipsoids(
        bodies.centres - MARGIN_VOX, bodies.axes / (1 + growth[:, None]), bodies.lumps
    )


def isolated_intensity(bodies: Ellipsoids, stain: np.ndarray, optics: Optics) -> np.ndarray:
    """Estimate the intensity that each nucleus would show within it, if it were alone."""
    spreads = bodies.half_sides**2 / 2.5  # twice the variance of a solid ball
    intensity = np.zeros(len(stain))
    for halo in (Halo(1, optics.blur_vox), *optics.halos):
        blurred = spreads + np.square(halo.blur_vox)
        kept = np.sqrt(spreads / blurred).prod(1) * np.exp(
            -(halo.shift_z_vox**2) / 2 / blurred[:, 0]
        )
        intensity += halo.share * stain * kept
    return intensity


def median_within(bodies: Ellipsoids, image: np.ndarray) -> np.ndarray:
    """Return the image's median at six places in each body, which bright spots do not move."""
    places = bodies.centres[:, None] - MARGIN_VOX + _PROBES @ np.linalg.inv(bodies.axes).mT
    voxels = places.round().astype(int).clip(0, np.subtract(image.shape, 1))
    return np.median(image[*np.moveaxis(voxels, -1, 0)], 1)
