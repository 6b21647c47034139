"""Make a trained tracing network, the *teacher*, depend less on which way round an image lies.

    python -m gpurecon.training.neurites.distillation RUN_DIR TEACHER

The *student* starts as a copy of the teacher, and learns the teacher's outputs. The teacher sees
each patch mirrored at random, so the student learns the mean over all mirror images. Tracing then
has some of the benefit of averaging over those, without its cost.
"""

from __future__ import annotations

import argparse
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

from gpurecon.network.checkpoint import load_network
from gpurecon.network.precision import mixed_precision, training_dtype
from gpurecon.network.unet import FieldNetwork
from gpurecon.runtime.devices import CPU, float_tensor
from gpurecon.structures.curves import TANGENT_PAIRS

from ..data import TrainingData
from ..loop import fit
from ..patches import Patch, PatchSource, axes_to_mirror
from ..recipe import export
from . import recipe
from .task import WHOLE_NEURONS

SETTINGS = replace(recipe.SETTINGS, steps=900, fine_tune_rate=2e-4, decay_share=0.8)
_POOL_SIZE = 1000  # patches; mirrored at random, they are varied enough to copy a teacher
_PATCH_SHAPE = (48, 64, 64)  # the most that is kept of each
_VALIDATION_PATCHES = 8


@dataclass
class TaughtPatches:
    """Draws patches whose targets are the ``teacher``'s outputs; see `PatchSource`."""

    teacher: FieldNetwork
    source: PatchSource
    stored: dict[int, Patch] = field(default_factory=dict)

    def __call__(self, rng: np.random.Generator, side: int, count: int) -> list[Patch]:
        patches = [self._untaught(int(index)) for index in rng.integers(_POOL_SIZE, size=count)]
        shared_box = tuple(map(slice, np.min([patch.image.shape for patch in patches], axis=0)))
        # z is mirrored too, as a stack may be stored either way up.
        images = [
            np.flip(patch.image[shared_box], axes_to_mirror(rng, 3)).copy() for patch in patches
        ]
        return [
            self._taught(replace(patch, image=image), axes_to_mirror(rng, 3))
            for patch, image in zip(patches, images, strict=True)
        ]

    def _untaught(self, index: int) -> Patch:
        """Return one patch of the pool, without targets. It depends only on ``index``."""
        if index not in self.stored:
            (patch,) = self.source(np.random.default_rng(index), 0, 1)
            image = patch.image[*map(slice, _PATCH_SHAPE)].copy()
            self.stored[index] = Patch(image, patch.levels, {})
        return self.stored[index]

    @torch.no_grad()
    def _taught(self, patch: Patch, mirrored_axes: Sequence[int]) -> Patch:
        """Give a patch the targets that the teacher finds in one of its mirror images."""
        from_last = [axis - 3 for axis in mirrored_axes]  # negative, to suit any leading axes
        image = self.teacher.normalisation(float_tensor(patch.image, CPU), patch.levels)
        with mixed_precision(CPU, training_dtype(CPU)):
            outputs = self.teacher(image.flip(from_last)[None, None], all_outputs=True)
        maps = {name: values[0].float().flip(from_last) for name, values in outputs.items()}

        targets = {name: maps[name][0].sigmoid() for name in ("field", "soma", "fork")}
        targets["radius"] = maps["radius"][0]
        # A direction is six products of the tangent's components, and a mirror negates components.
        axis_signs = np.where(np.isin(range(3), mirrored_axes), -1, 1)
        product_signs = float_tensor(axis_signs[TANGENT_PAIRS,].prod(0), CPU)
        targets["direction"] = maps["direction"] * product_signs[:, None, None, None]
        targets["on_neurite"] = functional.avg_pool3d(targets["field"][None], self.teacher.fold)[0]
        return replace(patch, targets={name: values.numpy() for name, values in targets.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description="Teach a network the mean over mirror images.")
    parser.add_argument("run_dir", type=Path)
    parser.add_argument("teacher", type=Path, help="a checkpoint from the recipe `neurites`")
    parser.add_argument("--data", type=Path, help="a folder of real images to add; see the card")
    parser.add_argument("--steps", type=int, default=SETTINGS.steps)
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    torch.set_flush_denormal(True)  # the gradients of empty background are subnormal, and slow

    teacher = load_network(options.teacher)
    teacher.place(CPU)
    untaught = recipe.training_data(options.data)
    patches = TaughtPatches(teacher, untaught.source)
    data = TrainingData(patches, untaught.validation[:_VALIDATION_PATCHES], untaught.names)
    settings = replace(SETTINGS, steps=options.steps)
    result = fit(
        WHOLE_NEURONS, data, options.run_dir, settings, start_from=options.teacher, resume=True
    )
    export(result.last, options.run_dir / "neurites.pt")


if __name__ == "__main__":
    main()
