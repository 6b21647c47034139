"""Dense images of real neurites whose identities are known, without any of gpurecon's code.

Fluorescence adds up, so crops of real stacks that people traced can be laid into one image. It has
real beads, gaps, calibres and blur, and a gold tracing. Nothing in it avoids anything else, so
neurites pass through one another, which is harder than tissue.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.scorers.topology import resampled
from benchmarks.scorers.yardstick import Tracing, read_swc, sample_cable, tree_labels

_SHAPE = (48, 192, 192)
_LEAST_TREE_VOX = 10
_BACKGROUND_PHOTONS = 20


def overlay(stacks: Sequence[Path], layers: int, seed: int) -> tuple[np.ndarray, Tracing]:
    """Return a uint16 image of so many layers, each with its own gain, and its gold tracing.

    The stacks have a black background, and ``NAME.swc`` traces all that they show.
    """
    rng = np.random.default_rng(seed)
    drawn = [_random_crop(stacks[index % len(stacks)], rng) for index in range(layers)]
    intensity = np.sum([crop * rng.uniform(0.5, 1.0) for crop, _ in drawn], axis=0)
    return with_shot_noise(intensity, seed), _united([gold for _, gold in drawn])


def with_shot_noise(intensity: np.ndarray, seed: int) -> np.ndarray:
    photons = np.random.default_rng(seed).poisson(intensity + _BACKGROUND_PHOTONS)
    return np.asarray(photons, np.uint16)


def _random_crop(path: Path, rng: np.random.Generator) -> tuple[np.ndarray, Tracing]:
    """Return a crop around a random node, mirrored and transposed at random, and its tracing."""
    image, gold = tifffile.imread(path), resampled(read_swc(path.with_suffix(".swc")))
    shape = np.array(_SHAPE)
    node = gold.points[rng.integers(len(gold.points))]
    corner = (node - shape * rng.uniform(0.3, 0.7, 3)).astype(int)
    padded = np.pad(image, [(side, side) for side in _SHAPE])
    crop = padded[tuple(map(slice, corner + shape, corner + 2 * shape))]

    points = gold.points - corner
    for axis in np.flatnonzero(rng.random(3) < 0.5):
        crop, points[:, axis] = np.flip(crop, int(axis)), shape[axis] - 1 - points[:, axis]
    if rng.random() < 0.5:
        crop, points = crop.swapaxes(1, 2), points[:, [0, 2, 1]]

    gold = _selected(Tracing(points, gold.parent), ((points >= 0) & (points <= shape - 1)).all(1))
    _, length, tree = sample_cable(gold, 1.0)
    tree_of_node = tree_labels(gold)
    tree_cable = np.bincount(tree, length, tree_of_node.max() + 1)
    return crop, _selected(gold, tree_cable[tree_of_node] >= _LEAST_TREE_VOX)


def _selected(tracing: Tracing, is_kept: np.ndarray) -> Tracing:
    new_row = np.append(np.where(is_kept, np.cumsum(is_kept) - 1, -1), -1)  # the last is for roots
    return Tracing(tracing.points[is_kept], new_row[tracing.parent[is_kept]])


def _united(tracings: Sequence[Tracing]) -> Tracing:
    starts = np.cumsum([0, *(len(tracing.parent) for tracing in tracings[:-1])])
    parents = [
        np.where(tracing.parent >= 0, tracing.parent + start, -1)
        for tracing, start in zip(tracings, starts, strict=True)
    ]
    return Tracing(np.vstack([tracing.points for tracing in tracings]), np.concatenate(parents))
