"""Labelled images at the network's scale, from each of which many patches are cut."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from skimage.measure import label as connected_labels

from gpurecon.imaging.intensity import Levels
from gpurecon.nuclei.learned.sizes import size_hints
from gpurecon.scenes.draws import chance

from ..patches import Patch, turned
from .targets import label_radii, label_targets

_NEAR_SHARE = 0.6  # of the patches, which are cut around a voxel of a nucleus
_UNTOLD_SHARE = 0.12  # of the patches at the working scale, whose size the network is not told
_WHITE = 1000.0  # images are scaled to this peak, which half precision holds


@dataclass(frozen=True)
class Sample:
    """An image with a label for each nucleus. The arrays are (z, y, x), or (y, x) for a plane.

    Attributes
    ----------
    radii
        The `label_radii`.
    typical_radii
        Those of a typical nucleus. They are None if the image is not at the working scale, and
        then it teaches only where nuclei are and how large.
    interior
        Which voxels lie within a nucleus's true surface, if that is known.
    """

    image: np.ndarray
    levels: Levels
    labels: np.ndarray
    radii: np.ndarray
    typical_radii: np.ndarray | None
    interior: np.ndarray | None

    @classmethod
    def of(
        cls,
        image: np.ndarray,
        levels: Levels,
        labels: np.ndarray,
        typical_radii: np.ndarray | None,
        least_shape: Sequence[int],
        interior: np.ndarray | None = None,
    ) -> Sample:
        """Store (z, y, x) arrays compactly, mirrored where they are smaller than ``least_shape``.

        If that shape has two axes, the arrays must have one plane.
        """
        dims = len(least_shape)
        shape = image.shape[-dims:]
        rims = [(0, max(least - side, 0)) for least, side in zip(least_shape, shape, strict=True)]
        image, labels = (np.pad(a.reshape(shape), rims, "symmetric") for a in (image, labels))
        labels = connected_labels(labels).astype(np.uint16)  # a mirror image is another nucleus
        gain = _WHITE / max(float(np.abs(image).max()), 1e-6)
        levels = Levels(*(gain * level for level in vars(levels).values()))
        image = (gain * image).astype(np.float16)
        return cls(image, levels, labels, label_radii(labels), typical_radii, interior)

    def patch(self, rng: np.random.Generator, shape: Sequence[int]) -> Patch:
        """Cut out a patch of that shape, flipped and turned at random, with its targets."""
        box = self._random_box(rng, shape)
        labels = self.labels[box]
        interior = np.zeros(shape, bool) if self.interior is None else self.interior[box]
        maps = {"labels": labels, "interior": interior}
        patch = turned(Patch(self.image[box].astype(np.float32), self.levels, maps), rng)
        targets = label_targets(patch.targets["labels"], self.radii)
        if len(shape) == 3:
            targets["interior"] = patch.targets["interior"].astype(np.float32)
            targets["interior_weight"] = targets["mask"] * (self.interior is not None)
        told = None
        if self.typical_radii is None:
            targets["offset_weight"][:] = 0
        elif not chance(rng, _UNTOLD_SHARE):
            # The estimate of an image's size may be off, and some nuclei are far from typical.
            spread = 0.4 if chance(rng, 0.12) else 0.12
            told = self.typical_radii * rng.lognormal(0, spread, 3)
        return Patch(patch.image, self.levels, targets, size_hints(told, len(shape)))

    def _random_box(self, rng: np.random.Generator, shape: Sequence[int]) -> tuple[slice, ...]:
        room = np.subtract(self.labels.shape, shape)
        corner = rng.integers(0, room + 1)
        if chance(rng, _NEAR_SHARE):
            probes = rng.integers(0, self.labels.shape, (500, len(shape)))
            if len(hits := probes[self.labels[*probes.T] > 0]):
                corner = (hits[0] - shape * rng.uniform(0.2, 0.8, len(shape))).astype(int)
        corner = corner.clip(0, room)
        return tuple(map(slice, corner, corner + shape))
