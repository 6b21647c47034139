"""Real labelled images, as they might look under another microscope."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
import torch
from scipy import ndimage
from torch.nn import functional

from gpurecon.imaging.scale import Resampling
from gpurecon.scenes.draws import chance, log_uniform, texture

from .targets import label_radii


@dataclass(frozen=True)
class RealImage:
    """A (z, y, x) image, its labels, and the (z, y, x) ``radii`` of a typical nucleus in voxels."""

    name: str
    image: np.ndarray
    labels: np.ndarray
    radii: np.ndarray

    @classmethod
    def of(cls, name: str, image: np.ndarray, labels: np.ndarray) -> RealImage:
        """Measure the typical radii: medians in which a nucleus weighs as much as its area."""
        radii = label_radii(labels)[np.unique(labels[labels > 0])]
        if len(labels) == 1:
            radii[:, 1:] *= (4 / 5) ** 0.5  # of discs, and not of balls
        areas = radii[:, 1] * radii[:, 2]
        depth, radius = (
            np.quantile(values, 0.5, weights=areas, method="inverted_cdf")
            for values in (radii[:, 0], np.sqrt(areas))
        )
        return cls(name, image, labels, np.array([depth, radius, radius]))

    @classmethod
    def read(cls, labels_path: Path) -> RealImage:
        """Read ``NAME.labels.tif`` and the ``NAME.tif`` beside it."""
        path = labels_path.with_name(labels_path.name.replace(".labels", ""))
        image, labels = (tifffile.imread(file) for file in (path, labels_path))
        shape = (-1, *image.shape[-2:])
        name = f"{path.parent.name}/{path.stem}"
        return cls.of(name, image.reshape(shape).astype("f4"), labels.reshape(shape).astype("i4"))

    def section(self, rng: np.random.Generator) -> RealImage:
        """Pick one plane, more often one that has many labelled pixels."""
        areas = np.count_nonzero(self.labels, axis=(1, 2)) ** 2.0
        z = rng.choice(len(areas), p=areas / areas.sum())
        return self.of(self.name, self.image[z : z + 1], self.labels[z : z + 1])

    def view(
        self, rng: np.random.Generator, scale: np.ndarray, most_shape: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the image and labels of a part, warped and with ``scale`` voxels to a new one."""
        sides = np.minimum(np.ceil(scale * most_shape).astype(int), self.image.shape)
        nucleus_voxels = np.argwhere(self.labels[:, ::2, ::2]) * (1, 2, 2)
        corner = rng.choice(nucleus_voxels) - sides * rng.uniform(0.2, 0.8, 3)
        corner = corner.astype(int).clip(0, self.image.shape - sides)
        box = tuple(map(slice, corner, corner + sides))
        image, labels = self.image[box], self.labels[box]
        if chance(rng, 0.75):
            image, labels = _warped(image, labels, self.radii[1], rng)
        grid = Resampling.by(scale.tolist(), image.shape)
        whole = tuple(slice(0, side) for side in grid.shape)
        return np.array(grid(image)[whole], np.float32), grid.nearest(labels, whole)


def _warped(
    image: np.ndarray, labels: np.ndarray, radius: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Rotate, stretch and bend all planes alike, and let them drift sideways with depth."""
    depth, height, width = image.shape
    angle, stretch = rng.uniform(0, 2 * np.pi), rng.lognormal(0, 0.1)
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    half_sides = np.array([width, height]) / 2
    pixels = np.stack(np.meshgrid(np.arange(width), np.arange(height)), -1) + 0.5 - half_sides
    bends = np.stack([texture(rng, (height, width), 3 * radius) for _ in "xy"], -1)
    sources = (pixels * (stretch, 1 / stretch)) @ rotation + rng.uniform(0, 0.25) * radius * bends
    drift = (np.arange(depth)[:, None] - depth / 2) * rng.normal(0, 0.15, 2)
    # (z, y, x, 2): where each voxel comes from in its plane, as x and y between -1 and 1
    grid = (sources / half_sides).astype("f4") + (drift / half_sides).astype("f4")[:, None, None]

    def sampled(array: np.ndarray, mode: str) -> np.ndarray:
        planes = torch.from_numpy(array.astype(np.float32))[:, None]
        places = torch.from_numpy(grid)
        return functional.grid_sample(planes, places, mode, "reflection", False)[:, 0].numpy()

    # Interpolation smooths the noise, so half of the images go without it.
    mode = "bilinear" if chance(rng, 0.5) else "nearest"
    return sampled(image, mode), sampled(labels, "nearest").astype(np.int32)


def degraded(
    image: np.ndarray, labels: np.ndarray, radii: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Change the contrast, blur, background and noise of a (z, y, x) image at random.

    Each change is scaled to the nuclei's own contrast and ``radii``, so that the labels still hold.
    """
    if not labels.any() or labels.all():
        return image
    background = np.quantile(image[labels == 0], 0.3)
    contrast = max(np.median(image[labels > 0]) - background, 0.3 * image.std(), 1e-6)
    image = ((image - background) / contrast).astype(np.float32)  # a typical nucleus is 1
    radius = max(radii[1], 2)

    def field(least_radii: float, most_radii: float) -> np.ndarray:
        cells = np.maximum(radii, 2) * log_uniform(rng, least_radii, most_radii)
        return texture(rng, image.shape, cells.clip(1).tolist())

    if chance(rng, 0.4):  # another response to light
        image = np.where(image > 0, np.abs(image) ** log_uniform(rng, 0.7, 1.4), image)
    if chance(rng, 0.5):  # uneven staining
        image *= np.exp(rng.uniform(0, 0.35) * field(2, 8))
    if chance(rng, 0.2):
        image = ndimage.gaussian_filter(image, radii * rng.uniform(0.04, 0.18))
    if chance(rng, 0.2):  # light from out of focus
        image += rng.uniform(0.2, 1.2) * ndimage.gaussian_filter(
            image, radii * rng.uniform(0.6, 1.5), truncate=2.5
        )
    if chance(rng, 0.3):  # tissue that glows
        image += log_uniform(rng, 0.03, 0.25) * field(4, 15)
        image += log_uniform(rng, 0.01, 0.07) * field(0.3, 1.5)
    if chance(rng, 0.35):
        deviation = log_uniform(rng, 0.01, min(0.05 * radius, 0.3))
        shot = np.sqrt(1 + rng.uniform(0, 2) * image.clip(0))
        image += deviation * shot * rng.standard_normal(image.shape, np.float32)
    if chance(rng, 0.1):  # saturation
        image = image.clip(None, rng.uniform(1, 2.5))
    return image.astype(np.float32)


def stacked(
    plane: RealImage, rng: np.random.Generator, radii: np.ndarray, shape: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Build a stack and its labels from views of a plane, with nuclei of about ``radii``.

    Each nucleus becomes a rounded body at a depth of its own, with its real outline and texture.
    """
    scale = np.array([1, *plane.radii[1:] / radii[1:]])
    image, labels = np.zeros(shape, np.float32), np.zeros(shape, np.int32)
    depths, count = np.arange(shape[0])[:, None, None], 0
    for _ in range(rng.integers(2, 4 + int(shape[0] / radii[0]))):
        pixels, outlines = (view[0] for view in plane.view(rng, scale, (1, *shape[1:])))
        pixels = pixels - np.quantile(pixels, 0.1)
        corner = rng.integers(0, np.subtract(shape[1:], pixels.shape).clip(0) + 1)
        pixels, outlines = (view[: shape[1], : shape[2]] for view in (pixels, outlines))
        for label, box in enumerate(ndimage.find_objects(outlines), 1):
            if box is None:
                continue
            from_edge = ndimage.distance_transform_edt(np.pad(outlines[box] == label, 1))
            from_centre = 1 - from_edge[1:-1, 1:-1] / from_edge.max()  # 1 at the outline
            half_height = radii[0] * rng.lognormal(0, 0.15) * np.sqrt(1 - from_centre**2)
            body = np.abs(depths - rng.uniform(0, shape[0])) < half_height
            moved = (slice(s.start + c, s.stop + c) for s, c in zip(box, corner, strict=True))
            column = (slice(None), *moved)
            if np.count_nonzero(labels[column][body]) > 0.1 * body.sum():
                continue
            count += 1
            labels[column][body] = count
            image[column][body] = np.broadcast_to(pixels[box], body.shape)[body]
    image = ndimage.gaussian_filter(image, (radii[0] * rng.uniform(0.1, 0.4), 0.4, 0.4))
    noise = log_uniform(rng, 0.01, 0.15) * (image[labels > 0].mean() if labels.any() else 1)
    return image + noise * rng.standard_normal(shape, np.float32), labels
