"""Make the shipped join and tree models: ``python -m gpurecon.training.joins.recipe RUN_DIR``.

What is in the folder already is not made again, so the same command resumes.
"""

from __future__ import annotations

import argparse
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpurecon.assembly.model.join_model import JoinModel
from gpurecon.assembly.model.layers import JoinLayers
from gpurecon.assembly.model.tree_model import TreeModel
from gpurecon.assembly.scoring import score_centrelines
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.network.checkpoint import shipped_checkpoint
from gpurecon.scenes.neurons import single_cells

from . import examples
from .examples import Example
from .fitting import fit_join_model, mean_losses
from .long_range import long_range_example
from .overlays import sparse_stacks
from .recorder import record_samples
from .tree_fitting import fit_tree_layers, record_rounds
from .variants import as_users_may_give_it, perhaps_with_seeds

logger = logging.getLogger(__name__)

_MEMBERS = 2  # of each model for stacks; a plane's have one
_USUAL_EXAMPLES = 5000  # of the varied kind; the other kinds are in proportion
_SPARSE_STACKS = 300
_VALIDATION = 60  # examples
# The share of the examples, and the steps for each of them. The first round is told the right
# answers. Each later one meets the mistakes of the model before it.
_JOIN_ROUNDS = ((0.2, 6), (1.0, 12))
_TREE_PASSES = (1.0, 1.0)  # the steps for each weighted example; every pass uses all examples
_VARIED_TREE_EXAMPLES = 700  # more would crowd out the kinds that hold whole neurons


class _Kind(NamedTuple):
    """One kind of example: how to make it from a seed, how many, and the tree model's weight."""

    make: Callable[[int], Example]
    number: int
    weight: int = 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run_dir", type=Path)
    parser.add_argument("--examples", type=int, default=_USUAL_EXAMPLES, help="3000 for planes")
    parser.add_argument("--planes", action="store_true", help="make the models for planes")
    parser.add_argument("--data", type=Path, help="the public data, for two real stacks")
    parser.add_argument("--joins", help="keep this join model, and make only the tree model")
    parser.add_argument("--network", help="by default the shipped one")
    parser.add_argument(
        "--plain",
        default=str(shipped_checkpoint("neurites_v1")),
        help="a network that gives the distance field alone",
    )
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    folder, members = options.run_dir, 1 if options.planes else _MEMBERS
    network = options.network or shipped_checkpoint("planes" if options.planes else "neurites")
    networks = {"network": str(network), "plain": options.plain}

    if options.planes:
        make = partial(examples.generated_plane_example, networks=networks)
        kinds = {"examples": _Kind(make, options.examples)}
    else:
        kinds = _kinds_of_stacks(folder, options.data, networks, options.examples / _USUAL_EXAMPLES)
    if options.joins:
        varied = kinds["examples"]
        kinds["examples"] = varied._replace(number=min(varied.number, _VARIED_TREE_EXAMPLES))
    paths = {name: _saved_examples(folder / name, kind) for name, kind in kinds.items()}

    if options.joins:
        join_model = JoinModel.load(options.joins)
    else:
        # The long-range neurons have no image, and so no true values for the join model.
        imaged = [path for name, own in paths.items() if name != "long_range" for path in own]
        imaged = [imaged[row] for row in np.random.default_rng(0).permutation(len(imaged))]
        join_model = JoinModel([_train_joins(imaged, folder, seed) for seed in range(members)])
        join_model.save(folder / "joins.pt")
        print(folder / "joins.pt")

    paths["examples"] = paths["examples"][:_VARIED_TREE_EXAMPLES]
    weights = {path: kinds[name].weight for name, own in paths.items() for path in own}
    _train_trees(weights, join_model, members, folder).save(folder / "trees.pt")
    print(folder / "trees.pt")


def _kinds_of_stacks(
    folder: Path, data: Path | None, networks: Mapping[str, str], share: float
) -> dict[str, _Kind]:
    """Return the kinds of example for stacks by their folders' names, each cut to a ``share``."""
    network = networks["network"]
    generated, real = sparse_stacks(folder / "stacks", int(np.ceil(share * _SPARSE_STACKS)), data)
    overlay = partial(examples.overlay_example, network=network, generated=generated, real=real)
    cells = partial(examples.whole_cell_example, network=network)
    mesh = partial(examples.mesh_example, network=network)
    kinds = {
        "examples": _Kind(partial(examples.generated_example, networks=networks), _USUAL_EXAMPLES),
        "overlays": _Kind(overlay, 600),
        "with_somas": _Kind(partial(cells, draw_setup=single_cells.with_somas), 150, 2),
        "filled_cells": _Kind(partial(cells, draw_setup=single_cells.filled_cells), 140, 4),
        "glowing": _Kind(partial(cells, draw_setup=single_cells.in_glowing_tissue), 150, 2),
        "tangles": _Kind(partial(examples.tangle_example, network=network), 100, 2),
        "meshes": _Kind(partial(mesh, draw_setup=single_cells.loose_mesh), 140, 3),
        "ending_axons": _Kind(partial(mesh, draw_setup=single_cells.ending_axons), 240, 4),
        "interwoven": _Kind(examples.interwoven_example, 100, 4),
        "long_range": _Kind(long_range_example, 90, 4),
    }
    return {name: kind._replace(number=round(share * kind.number)) for name, kind in kinds.items()}


def _saved_examples(folder: Path, kind: _Kind) -> list[Path]:
    """Make those examples of a kind that the folder lacks, and return the paths of all."""
    paths = [folder / f"{seed}.npz" for seed in range(kind.number)]
    for seed, path in enumerate(paths):
        if not path.exists():
            kind.make(seed).save(path)
    return paths


def _train_joins(paths: Sequence[Path], folder: Path, seed: int) -> JoinLayers:
    """Train one member of the join model."""
    model = None
    validation_count = min(_VALIDATION, len(paths) // 4)
    for round_number, (share, steps_each) in enumerate(_JOIN_ROUNDS):
        saved = folder / f"member_{seed}_round_{round_number}.pt"
        if not saved.exists():
            rng = np.random.default_rng(0)
            samples = [
                record_samples(as_users_may_give_it(Example.load(path), rng), model)
                for path in paths[: validation_count + int(share * len(paths))]
            ]
            validation, training = samples[:validation_count], samples[validation_count:]
            model = fit_join_model(training, steps_each * len(samples), start=model, seed=seed)
            logger.info("round %d: losses %s", round_number, mean_losses(model, validation))
            model.save(saved)
        model = JoinModel.load(saved)
    assert model is not None
    return model.members[0]


def _train_trees(
    weights: Mapping[Path, int], join_model: JoinModel, members: int, folder: Path
) -> TreeModel:
    """Train the tree model on what ``join_model`` makes of the examples at these paths."""
    rng, scored = np.random.default_rng(0), []
    for path in weights:
        example = perhaps_with_seeds(as_users_may_give_it(Example.load(path), rng), rng)
        frame = replace(example.frame, model=join_model)
        graph = score_centrelines(example.curves, frame, AssemblySettings())
        scored.append((graph, example.frame, example.truth))

    model = None
    for number, steps_each in enumerate(_TREE_PASSES):
        saved = folder / f"trees_pass_{number}.pt"
        if not saved.exists():
            recorded = [record_rounds(*example, model) for example in scored]
            repeats = np.repeat(np.arange(len(recorded)), list(weights.values()))
            weighted = [recorded[row] for row in repeats]
            steps = int(steps_each * len(weighted))
            starts = list(model.members) if model else [None] * members
            trained = [
                fit_tree_layers(weighted, steps, start=start, seed=seed)
                for seed, start in enumerate(starts)
            ]
            TreeModel(trained).save(saved)
        model = TreeModel.load(saved)
    assert model is not None
    return model


if __name__ == "__main__":
    main()
