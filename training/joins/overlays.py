"""Dense images with true identities, made by adding up sparse stacks.

Fluorescence adds up. So crops of stacks that each show one neuron can be laid into one image, and
every join between two of these *layers* is known to be wrong. Most stacks are generated. A few are
real, and their tracings are model-labelled: the tracer made them while the stacks were apart.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from gpurecon.io.atomic import whole_file
from gpurecon.io.images import read_volume
from gpurecon.scenes.draws import chance, log_uniform
from gpurecon.scenes.neurons import single_cells
from gpurecon.scenes.neurons.scene import Scene
from gpurecon.structures.forest import Forest
from gpurecon.tracing.pipeline import trace

# Within the folder of public data. Both are openly licensed, and at the working scale.
REAL_STACKS = ("whole-neurons/fly.tif", "whole-neurons/pyramidal.tif")

_FLATNESSES = (0.33, 0.5, 1.0)  # a voxel's side over its depth; generated layers share one
_STACK_SHAPES = {0.33: (52, 256, 256), 0.5: (64, 224, 224), 1.0: (100, 176, 176)}
_SHAPES = {0.33: (44, 176, 176), 0.5: (52, 160, 160), 1.0: (88, 128, 128)}
_LAYER_SHARES = (0.14, 0.24, 0.36, 0.18, 0.08)  # of overlays with 1 to 5 layers
_REAL_SHARE = 0.1  # of the layers
_DISPLACING_SHARE = 0.25  # of the overlays, in which neurites do not shine through one another


@dataclass(frozen=True)
class SparseStack:
    """An 8-bit (z, y, x) image without a background, and its tracing in voxels."""

    image: np.ndarray
    truth: Forest
    flatness: float

    def save(self, path: Path) -> None:
        truth = self.truth
        with whole_file(path) as draft, draft.open("wb") as file:
            np.savez(
                file,
                self.image,
                self.flatness,
                truth.points,
                truth.parent,
                truth.radii,
                truth.types,
            )

    @classmethod
    def load(cls, path: Path) -> SparseStack:
        with np.load(path, allow_pickle=False) as saved:
            image, flatness, *truth = saved.values()
        return cls(image, Forest(*truth), float(flatness))


def sparse_stacks(
    folder: Path, count: int, data: Path | None
) -> tuple[list[SparseStack], list[SparseStack]]:
    """Return about ``count`` generated stacks, and the real ones if the public ``data`` is given.

    Each is made once, and kept in ``folder``.
    """

    def kept(name: str, make: Callable[[], SparseStack]) -> SparseStack:
        path = folder / f"{name}.npz"
        if not path.exists():
            make().save(path)
        return SparseStack.load(path)

    seeds = range(max(count, len(_FLATNESSES)))
    generated = [kept(str(seed), partial(generated_stack, seed)) for seed in seeds]
    paths = [data / name for name in REAL_STACKS] if data else []
    return generated, [kept(path.stem, partial(real_stack, path)) for path in paths]


def generated_stack(seed: int) -> SparseStack:
    """Generate an arbor, or a tract of a few, on black."""
    rng = np.random.default_rng([seed, 3])
    flatness = _FLATNESSES[seed % len(_FLATNESSES)]
    scene = Scene.draw(single_cells.on_black(rng, flatness), _STACK_SHAPES[flatness], rng)
    return SparseStack(_in_8_bits(scene.image, scene.image.max()), scene.truth, flatness)


def real_stack(path: Path) -> SparseStack:
    """Trace a real stack, and take its background away."""
    image = np.asarray(read_volume(path).channel(0), np.float32)
    truth = trace(image, scale=1, units="voxel")
    image -= np.quantile(image, 0.7)
    on_cable = image[tuple(truth.points.round().astype(int).clip(0, np.subtract(image.shape, 1)).T)]
    truth = Forest(truth.points, truth.parent, truth.radii, truth.types)
    return SparseStack(_in_8_bits(image, np.quantile(on_cable, 0.9)), truth, flatness=1.0)


def overlay(
    generated: Sequence[SparseStack], real: Sequence[SparseStack], rng: np.random.Generator
) -> tuple[np.ndarray, Forest, float]:
    """Return a noisy float32 image of one to five layers, its tracing and its flatness."""
    flatness = _FLATNESSES[rng.integers(len(_FLATNESSES))]
    alike = [stack for stack in generated if stack.flatness == flatness]
    shape = np.array(_SHAPES[flatness])
    combine = np.maximum if chance(rng, _DISPLACING_SHARE) else np.add
    dimmest_gain = rng.uniform(0.25, 0.9)

    intensity, truths = np.zeros(shape, np.float32), []
    for _ in range(1 + rng.choice(len(_LAYER_SHARES), p=_LAYER_SHARES)):
        stacks = real if real and chance(rng, _REAL_SHARE) else alike
        image, truth = _random_crop(stacks[int(rng.integers(len(stacks)))], shape, rng)
        intensity = combine(intensity, image * np.float32(rng.uniform(dimmest_gain, 1)))
        truths.append(truth)
    photons = intensity * log_uniform(rng, 0.3, 3) + log_uniform(rng, 3, 80)
    noise = np.sqrt(photons) * rng.standard_normal(photons.shape, np.float32)
    return (photons + noise).clip(0).round(), Forest.concatenate(truths), flatness


def _random_crop(
    stack: SparseStack, shape: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, Forest]:
    """Cut ``shape`` from around a random node, and mirror and transpose it at random.

    The crop stays within the stack, so that a neurite which the stack cuts off ends at a face.
    """
    node = stack.truth.points[rng.integers(len(stack.truth))]
    corner = (node - shape * rng.uniform(0.3, 0.7, 3)).astype(int)
    corner = corner.clip(0, stack.image.shape - shape)
    image = stack.image[tuple(map(slice, corner, corner + shape))]

    points = stack.truth.points - corner
    is_mirrored = rng.random(3) < 0.5
    image = np.flip(image, tuple(np.flatnonzero(is_mirrored)))
    points = np.where(is_mirrored, shape - 1 - points, points)
    if chance(rng, 0.5):
        image, points = image.swapaxes(1, 2), points[:, [0, 2, 1]]
    is_inside = ((points > -1) & (points < shape)).all(1)
    return image, replace(stack.truth, points=points).select(is_inside)


def _in_8_bits(image: np.ndarray, white: float) -> np.ndarray:
    return np.asarray((image * (255 / max(white, 1))).clip(0, 255).round(), np.uint8)
