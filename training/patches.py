"""One training example, and the augmentations that every task can use."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpurecon.imaging.intensity import Levels

# The strengths of `jitter_levels`.
_LOG_GAIN_SIGMA = 0.35
_SHIFT_SIGMA = 0.7  # in units of the noise plus the background's unevenness
_BRIGHTER_PROBABILITY = 0.15
_MAX_BRIGHTER = 4


@dataclass(frozen=True)
class Patch:
    """A small image, and what the network should make of it.

    Attributes
    ----------
    image : (z, y, x), or (y, x) for a plane
        Grey values on the image's own scale, in working voxels. They are normalised when a batch is
        stacked.
    levels
        The background, noise and signal of the whole image, by which the patch is normalised.
    targets
        Arrays under the names of the network's outputs, and any weights that the task's loss
        takes. An output without a target is not trained on this patch. In a batch, the patches
        with the most targets must come first.
    hints
        A few numbers that the network takes beside the image, such as the size of the nuclei.
    """

    image: np.ndarray
    levels: Levels
    targets: dict[str, np.ndarray]
    hints: np.ndarray | None = None


# ``source(rng, side, count)`` draws ``count`` patches of one shape. ``side`` is
# `TrainSettings.patch_vox`, which a source with shapes of its own ignores.
PatchSource = Callable[[np.random.Generator, int, int], list[Patch]]


def axes_to_mirror(rng: np.random.Generator, dims: int) -> tuple[int, ...]:
    """Draw each of ``dims`` axes with a probability of one half."""
    return tuple(np.flatnonzero(rng.random(dims) < 0.5).tolist())


def turned(patch: Patch, rng: np.random.Generator) -> Patch:
    """Flip the patch along each axis and swap y with x, each with a probability of one half.

    The targets are moved but their values are kept, so they must hold no directions.
    """
    flipped_axes = axes_to_mirror(rng, patch.image.ndim)
    is_transposed = rng.random() < 0.5

    def turn(array: np.ndarray) -> np.ndarray:
        flipped = np.flip(array, flipped_axes)
        return flipped.swapaxes(-1, -2) if is_transposed else flipped

    targets = {name: turn(target) for name, target in patch.targets.items()}
    return replace(patch, image=turn(patch.image), targets=targets)


def jitter_levels(patch: Patch, rng: np.random.Generator) -> Patch:
    """Scale and shift the grey levels by which a patch is normalised. Its voxels stay as they are.

    At inference the levels are measured once for a whole volume, so they fit any one part of it
    only roughly. This augmentation makes the network tolerate that.
    """
    levels = patch.levels
    gain = rng.lognormal(0, _LOG_GAIN_SIGMA)
    shift = rng.normal(0, _SHIFT_SIGMA) * (levels.noise + levels.unevenness)
    is_brighter_elsewhere = rng.random() < _BRIGHTER_PROBABILITY
    signal_gain = rng.uniform(1, _MAX_BRIGHTER) if is_brighter_elsewhere else 1
    jittered = replace(
        levels,
        background=levels.background + shift * gain,
        noise=levels.noise * gain,
        unevenness=levels.unevenness * gain,
        signal=levels.signal * gain * signal_gain,
    )
    return replace(patch, levels=jittered)
