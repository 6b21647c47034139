"""Make the shipped join model, or resume: ``python -m gpurecon.training.joins.recipe RUN_DIR``."""

from __future__ import annotations

import argparse
import logging
from collections.abc import Sequence
from pathlib import Path

from gpurecon.assembly.frame import Frame
from gpurecon.assembly.model.join_model import JoinModel
from gpurecon.assembly.model.layers import JoinLayers
from gpurecon.network.checkpoint import shipped_checkpoint

from .examples import Example, generated_example, generated_plane_example
from .fitting import fit_join_model, mean_losses
from .recorder import record_samples

logger = logging.getLogger(__name__)

_MEMBERS = 2  # for stacks
_VALIDATION = 60  # examples
# The share of the examples, and the steps for each of them. The first round is told the right
# answers. Each later one meets the mistakes of the model before it.
_ROUNDS = ((0.2, 6), (1.0, 12))


def as_users_may_give_it(example: Example, number: int) -> Example:
    """Take from a few examples what a bare field, or a call of one stage, would not have."""
    curves, frame = example.curves, example.frame
    if number % 12 == 0:
        curves = curves.without_cues()
        if number % 24:
            curves = curves.with_values(contrast=1.0)
        frame = Frame(frame.shape, frame.depth, frame.somas)  # without trails or noise
    # What hangs together only beyond a face is two trees to whoever sees the image.
    truth = example.truth.select(frame.to_faces(example.truth.points) > -1)
    return Example(curves, frame, truth)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run_dir", type=Path)
    parser.add_argument("--examples", type=int, default=5000, help="give 3000 with --planes")
    parser.add_argument("--planes", action="store_true", help="make the model for planes")
    parser.add_argument("--network", help="by default the shipped one")
    parser.add_argument(
        "--plain", default=str(shipped_checkpoint("neurites_v1")), help="field only"
    )
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    network = options.network or shipped_checkpoint("planes" if options.planes else "neurites")
    networks = {"network": str(network), "plain": options.plain}
    generate = generated_plane_example if options.planes else generated_example
    paths = [options.run_dir / "examples" / f"{seed}.npz" for seed in range(options.examples)]
    for seed, path in enumerate(paths):
        if not path.exists():
            generate(seed, networks).save(path)

    members = 1 if options.planes else _MEMBERS
    model = JoinModel([_train_member(paths, options.run_dir, seed) for seed in range(members)])
    model.save(options.run_dir / "joins.pt")
    print(options.run_dir / "joins.pt")


def _train_member(paths: Sequence[Path], folder: Path, seed: int) -> JoinLayers:
    """Train one member of the ensemble. A round whose file is in ``folder`` is not done again."""
    model = None
    for round_number, (share, steps_each) in enumerate(_ROUNDS):
        saved = folder / f"member_{seed}_round_{round_number}.pt"
        if not saved.exists():
            used = paths[: _VALIDATION + int(share * len(paths))]
            samples = [
                record_samples(as_users_may_give_it(Example.load(path), number), model)
                for number, path in enumerate(used)
            ]
            validation, training = samples[:_VALIDATION], samples[_VALIDATION:]
            model = fit_join_model(training, steps_each * len(samples), start=model, seed=seed)
            logger.info("round %d: losses %s", round_number, mean_losses(model, validation))
            model.save(saved)
        model = JoinModel.load(saved)
    assert model is not None
    return model.members[0]


if __name__ == "__main__":
    main()
