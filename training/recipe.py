"""The recipe of the shipped model: ``python -m gpurecon.training.recipe RUN_DIR``.

It sees generated images only, a new one for every patch. Run it again to resume.
"""

from __future__ import annotations

import argparse
import logging

import numpy as np

from gpurecon.imaging.distance_field import render_field
from gpurecon.imaging.intensity import cell_statistics, levels_of_cells

from .loop import Lesson, fit
from .patches import Patch
from .settings import TrainSettings
from .synthetic import draw_scene

STEPS = 5000
_VALIDATION_SEEDS = range(10_000, 10_048)


def generated_patch(rng: np.random.Generator, side: int) -> Patch:
    shape = (side,) * 3
    image, forest = draw_scene(rng, shape, varied=True)
    return Patch(image, levels_of_cells(cell_statistics(image)), render_field(forest, shape))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run_dir")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--device", default="auto")
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    settings = TrainSettings(steps=options.steps, validate_every=250)
    validation = [
        generated_patch(np.random.default_rng(seed), settings.patch_vox)
        for seed in _VALIDATION_SEEDS
    ]
    lesson = Lesson(generated_patch, validation, ["generated images"])
    print(fit(lesson, options.run_dir, settings, resume=True, device=options.device).best)


if __name__ == "__main__":
    main()
