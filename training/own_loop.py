"""The data and the normalisation of `gpurecon.train`, for a user's own training loop."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from gpurecon.errors import InputError, SettingsError
from gpurecon.imaging.intensity import measure_levels
from gpurecon.imaging.missing import filled
from gpurecon.network.checkpoint import checkpoint_for
from gpurecon.network.unet import Normalisation
from gpurecon.runtime.devices import CPU, Device, float_tensor, host_array, resolve_device
from gpurecon.scenes.neurons.scene import Scene, Setup
from gpurecon.structures.trees import Units
from gpurecon.structures.volume import Volume

from .given_pairs import folder_or_pairs
from .neurites import recipe as stacks
from .neurites.labelled import check_has_cable, neurite_pairs, read_blocks
from .neurites.targets import scene_targets
from .patches import Patch, jitter_levels, turned
from .planes import recipe as planes
from .settings import TrainSettings

Example = tuple[torch.Tensor, torch.Tensor, torch.Tensor]  # the image, its field, and the weights
_SIDES_VOX = (16, 2048)  # of a patch


def normalise(image: Any) -> torch.Tensor:
    """Return an image as a network gets it from `gpurecon.trace`: asinh(contrast / scale).

    The contrast is counted from the image's background. The scale is three times its noise, or a
    fifth of its brightest signal if that is more. Normalise a whole image, and cut patches from the
    result. Unlike `gpurecon.trace`, this neither inverts nor resamples.

    Parameters
    ----------
    image
        An array or a tensor of one channel, with bright neurites: (y, x), (z, y, x), or either with
        axes of size 1 in front.

    Returns
    -------
    A float32 tensor of the same shape, on the same device.
    """
    volume = Volume(image.data if isinstance(image, Volume) else image)
    if volume.data.shape[0] > 1:
        raise InputError(f"the array: has {volume.data.shape[0]} channels; normalise one at a time")
    pixels = np.asarray(host_array(volume.channel()))
    levels = measure_levels(pixels)
    device = image.device if isinstance(image, torch.Tensor) else CPU
    normalised = Normalisation()(float_tensor(filled(pixels, levels), device), levels)
    return normalised.reshape(np.shape(image.data if isinstance(image, Volume) else image))


class _Patches(Dataset[Example]):
    """``length`` random patches of one shape. Each depends only on the seed and its index."""

    def __init__(self, length: int, shape: Sequence[int], seed: int) -> None:
        if not all(isinstance(number, Integral) and number >= 0 for number in (length, seed)):
            raise SettingsError("`length` and `seed` must be whole numbers from 0")
        low, high = _SIDES_VOX
        sides = list(shape) if np.ndim(shape) == 1 else []
        if len(sides) not in (2, 3) or not all(side in range(low, high + 1) for side in sides):
            raise SettingsError(
                f"`shape` must be (z, y, x) or (y, x), each from {low} to {high}, not {shape!r}"
            )
        self.length = int(length)
        self.shape = tuple(map(int, sides))
        self.seed = int(seed)

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Example:
        rng = np.random.default_rng([self.seed, range(self.length)[index]])
        patch = jitter_levels(self._draw(rng), rng)
        image = Normalisation()(float_tensor(patch.image, CPU), patch.levels)
        field, weight = (float_tensor(patch.targets[name], CPU) for name in ("field", "emphasis"))
        return image[None], field[None], weight[None]

    def _draw(self, rng: np.random.Generator) -> Patch:
        raise NotImplementedError


class GeneratedPatches(_Patches):
    """A torch ``Dataset`` of the generated images from which the shipped networks learn.

    Each item is a new specimen under a new microscope, drawn when it is asked for. It is three
    (1, z, y, x) float32 tensors: the normalised image, its distance field, and each voxel's weight
    for `field_loss`.

    Parameters
    ----------
    length
        How many there are.
    shape
        (z, y, x) for stacks, or (y, x) for planes.
    varied
        Without it, every stack shows dense axons under one microscope, as `gpurecon.generate_block`
        does. A network learns those in seconds, which tries a loop out, but not real images.
    seed
        Fixes every item. Another seed gives other images, such as for validation.
    """

    def __init__(
        self,
        length: int,
        shape: Sequence[int] = (64, 64, 64),
        *,
        varied: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(length, shape, seed)
        if not varied and len(self.shape) == 2:
            raise SettingsError("generated planes are always varied; leave out `varied`")
        self.varied = varied

    def _draw(self, rng: np.random.Generator) -> Patch:
        if self.varied:
            recipe = stacks if len(self.shape) == 3 else planes
            return recipe.generated_patch(rng, self.shape)
        scene = Scene.draw(Setup(), self.shape, rng)
        targets = scene_targets(scene, stacks.SETTINGS.fold)
        return Patch(scene.image, measure_levels(scene.image), targets)


class LabelledPatches(_Patches):
    """A torch ``Dataset`` of patches from your labelled images, as `gpurecon.train` cuts them.

    Items are as those of `GeneratedPatches`. The images are at the tracer's working scale, and are
    mirrored at random. Tracings are moved onto their neurites. The weight is 0 where the labels say
    nothing: at somas, beyond tips, and on the neurites that a partial tracing leaves out.

    Parameters
    ----------
    data
        A folder or pairs, as for `gpurecon.train`. Each image is traced once, on ``device``.
    length, shape, seed
        As for `GeneratedPatches`. The shape is by default 64³, or 256² for planes.
    tracings
        ``"complete"``, ``"partial"``, or ``"auto"`` to judge that from each image.
    units, channel, voxel_size, device
        As for `gpurecon.train`.
    """

    def __init__(
        self,
        data: Any,
        length: int,
        shape: Sequence[int] | None = None,
        *,
        tracings: str = "auto",
        units: Units | None = None,
        channel: int | None = None,
        voxel_size: Sequence[float] | None = None,
        device: Device = "auto",
        seed: int = 0,
    ) -> None:
        self.settings = TrainSettings(tracings=tracings)
        labelled = folder_or_pairs(data, "neurites", voxel_size, axes=None)
        pairs = neurite_pairs(labelled, channel=channel, voxel_size=voxel_size)
        is_plane = pairs[0].volume.is_plane
        usual_shape = (256, 256) if is_plane else (64, 64, 64)
        super().__init__(length, usual_shape if shape is None else shape, seed)
        if len(self.shape) != len(usual_shape):
            raise SettingsError(f"`shape` must be like {usual_shape} for these images")
        checkpoint = checkpoint_for("planes" if is_plane else "neurites", None)
        self.blocks = read_blocks(pairs, checkpoint, units, tracings, resolve_device(device))
        check_has_cable(self.blocks, labelled)

    def _draw(self, rng: np.random.Generator) -> Patch:
        block = self.blocks[rng.integers(len(self.blocks))]
        shape = np.array([1, *self.shape][-3:])
        patch = turned(block.patch(rng, shape, self.settings.foreground_share), rng)
        if patch.image.shape == self.shape:
            return patch
        # Its y and x were swapped, and differ in length.
        targets = {name: target.swapaxes(-1, -2) for name, target in patch.targets.items()}
        return Patch(patch.image.swapaxes(-1, -2), patch.levels, targets)
