"""Make the shipped type model: ``python -m gpurecon.training.types.recipe types.json``."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterable, Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier

from gpurecon.assembly.swc_types import answers, with_types
from gpurecon.assembly.types.features import Features
from gpurecon.assembly.types.model import Classifier, Layers, TypeModel
from gpurecon.runtime.provenance import provenance
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import APICAL_TYPE, AXON_TYPE, DENDRITE_TYPE, SOMA_TYPE

from .examples import traced_scene

_SCENES, _HELD_OUT = 4500, 200
_NODES_A_SCENE = 100
_DENDRITE_WEIGHT = 2  # chosen: dendrites are shorter than axons, so a wrong stretch costs them more
_MEMBERS, _HIDDEN = 3, (64, 32)
_SCHEDULE = ((5, 2e-3), (2, 3e-4))  # epochs, and their learning rate
_TYPES = {AXON_TYPE: "axon", DENDRITE_TYPE: "basal", APICAL_TYPE: "apical"}


def fit_type_model(scenes: Sequence[Forest], seed: int = 0) -> TypeModel:
    """Fit both classifiers to outlines with true types.

    The second learns from the cable that the first leaves, mistakes included.
    """
    rng = np.random.default_rng(seed)
    axon = _fit_classifier(*_samples(scenes, AXON_TYPE, rng), seed)
    dendrites = (scene.select(~answers(scene, axon)) for scene in scenes)
    apical = _fit_classifier(*_samples(dendrites, APICAL_TYPE, rng), seed)
    return TypeModel(axon, apical, provenance("generated neurons", scenes=len(scenes), seed=seed))


def _samples(
    scenes: Iterable[Forest], swc_type: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw nodes from each scene, and return their inputs and whether they have ``swc_type``.

    A node is drawn by its length over the square root of the scene's total length of axon, if it is
    axon, or else of all other cable. So a long axon does not outweigh the dendrites of its cell.
    Dendrites also count `_DENDRITE_WEIGHT` times.
    """
    inputs, targets = [], []
    for scene in scenes:
        lengths = scene.edge_lengths() * (scene.types != SOMA_TYPE)
        if not lengths.any():
            continue
        is_axon = (scene.types == AXON_TYPE).astype(np.int64)
        weights = lengths / np.sqrt(np.bincount(is_axon, lengths)[is_axon] + 1e-9)
        weights *= np.where(is_axon, 1, _DENDRITE_WEIGHT)
        rows = rng.choice(len(scene), min(_NODES_A_SCENE, len(scene)), p=weights / weights.sum())
        inputs.append(Features.of(scene).inputs(rows))
        targets.append(scene.types[rows] == swc_type)
    return np.concatenate(inputs), np.concatenate(targets)


def _fit_classifier(inputs: np.ndarray, targets: np.ndarray, seed: int) -> Classifier:
    mean, deviation = inputs.mean(0), np.maximum(inputs.std(0), 0.05)
    standardised = (inputs - mean) / deviation
    members: list[Layers] = []
    for member in range(_MEMBERS):
        network = MLPClassifier(
            _HIDDEN,
            alpha=0.02,
            batch_size=min(512, len(inputs)),
            warm_start=True,
            random_state=seed * _MEMBERS + member,
        )
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            for epochs, rate in _SCHEDULE:
                network.set_params(max_iter=epochs, learning_rate_init=rate)
                network.fit(standardised, targets)
        weights, biases = list(network.coefs_), list(network.intercepts_)
        weights[0] = weights[0] / deviation[:, None]  # so the first layer standardises too
        biases[0] = biases[0] - mean @ weights[0]
        members.append(tuple(map(np.vstack, zip(weights, biases, strict=True))))
    return Classifier(tuple(members))


def recalls(model: TypeModel, scenes: Iterable[Forest]) -> dict[str, float]:
    """Return the share of each type's cable that the model gives that type."""
    cable = np.zeros((APICAL_TYPE + 1,) * 2)  # by true and by given type
    for scene in scenes:
        np.add.at(cable, (scene.types, with_types(scene, 1, model).types), scene.edge_lengths())
    return {name: float(cable[code, code] / cable[code].sum()) for code, name in _TYPES.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output")
    parser.add_argument("--scenes", type=int, default=_SCENES)
    options = parser.parse_args()
    scenes = [traced_scene(seed) for seed in range(_HELD_OUT + options.scenes)]
    model = fit_type_model([scene for scene in scenes[_HELD_OUT:] if len(scene)])
    model.save(options.output)
    print(f"{options.output}: held-out recalls {recalls(model, scenes[:_HELD_OUT])}")


if __name__ == "__main__":
    main()
