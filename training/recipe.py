"""Make the shipped network, or resume: ``python -m gpurecon.training.recipe RUN_DIR``."""

from __future__ import annotations

import argparse
import logging
from dataclasses import replace

import torch

from .loop import fit
from .neurites.recipe import SETTINGS, training_data
from .neurites.task import WHOLE_NEURONS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run_dir")
    parser.add_argument("--steps", type=int, default=SETTINGS.steps)
    parser.add_argument("--device", default="auto")
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    torch.set_flush_denormal(True)  # the gradients of empty background are subnormal, and slow
    settings = replace(SETTINGS, steps=options.steps)
    data = training_data()
    print(
        fit(WHOLE_NEURONS, data, options.run_dir, settings, resume=True, device=options.device).best
    )


if __name__ == "__main__":
    main()
