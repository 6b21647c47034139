"""Make a shipped network, or resume: ``python -m gpurecon.training.recipe RUN_DIR``."""

from __future__ import annotations

import argparse
import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch

from gpurecon.network.checkpoint import load_network, read_checkpoint, save_checkpoint

from .data import TrainingData
from .loop import fit
from .neurites import recipe as neurites
from .neurites.task import WHOLE_NEURONS
from .nuclei import recipe as nuclei
from .nuclei.task import NUCLEI, PLANE_NUCLEI
from .planes import recipe as planes
from .planes.task import PLANES
from .settings import TrainSettings
from .spines import recipe as spines
from .spines.task import PLANE_SPINES, SPINES
from .task import Task

# These recipes take the folder of real images, or None for generated images alone. So does the
# recipe "neurites".
RECIPES_WITH_DATA: dict[str, tuple[Task, nuclei.Recipe | spines.Recipe]] = {
    "nuclei": (NUCLEI, nuclei.STACKS),
    "nuclei_planes": (PLANE_NUCLEI, nuclei.PLANES),
    "spines": (SPINES, spines.STACKS),
    "spines_planes": (PLANE_SPINES, spines.PLANES),
}
RECIPES: dict[str, tuple[Task, TrainSettings, Callable[..., TrainingData]]] = {
    "neurites": (WHOLE_NEURONS, neurites.SETTINGS, neurites.training_data),
    "planes": (PLANES, planes.SETTINGS, planes.training_data),
    **{
        name: (task, recipe.settings, recipe.training_data)
        for name, (task, recipe) in RECIPES_WITH_DATA.items()
    },
}


def export(checkpoint: Path, path: Path) -> None:
    """Write a network as it is shipped: the running mean of its weights, in half precision."""
    network, content = load_network(checkpoint), read_checkpoint(checkpoint)
    network.load_state_dict(content.get("training", {}).get("average", content["weights"]))
    save_checkpoint(network.half(), path, provenance=content["provenance"])
    print(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run_dir")
    parser.add_argument("--task", choices=sorted(RECIPES), default="neurites")
    parser.add_argument("--data", type=Path, help="a folder of real images to add; see the card")
    parser.add_argument("--from", dest="start", type=Path, help="a checkpoint to go on from")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--device", default="auto")
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    torch.set_flush_denormal(True)  # the gradients of empty background are subnormal, and slow
    if options.data is not None and options.task == "planes":
        parser.error("--task planes takes no --data")
    task, settings, training_data = RECIPES[options.task]
    data = training_data() if options.data is None else training_data(options.data)
    settings = replace(settings, steps=options.steps or settings.steps)
    last = fit(
        task,
        data,
        options.run_dir,
        settings,
        start_from=options.start,
        resume=True,
        device=options.device,
    ).last
    export(last, last.with_name(f"{options.task}.pt"))


if __name__ == "__main__":
    main()
