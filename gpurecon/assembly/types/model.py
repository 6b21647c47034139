"""The type model: two ensembles of small networks, for axon and for apical, and their file."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.special import expit

from gpurecon.assembly.types.features import Features
from gpurecon.io.atomic import PathLike
from gpurecon.io.models import read_model, write_model
from gpurecon.runtime.shipped import shipped_model

_KIND = "type model"
FORMAT_VERSION = 1  # a change to the outline or the features needs a new one
_ROWS_AT_ONCE = 1 << 14  # bounds memory

Layers = tuple[np.ndarray, ...]  # each is (inputs + 1, outputs), with the biases in its last row


@dataclass(frozen=True)
class Classifier:
    """The mean of a few multilayer perceptrons that answer one question with yes or no."""

    members: tuple[Layers, ...]

    def probabilities(self, features: Features) -> np.ndarray:
        """Return the (n,) probability of yes at each node."""
        count = len(features.own)
        chunks = np.array_split(np.arange(count), 1 + count // _ROWS_AT_ONCE)
        return np.concatenate([self._mean(features.inputs(rows)) for rows in chunks])

    def _mean(self, inputs: np.ndarray) -> np.ndarray:
        return np.mean([expit(_log_odds(layers, inputs)) for layers in self.members], axis=0)


@dataclass(frozen=True)
class TypeModel:
    """Whether cable is ``axon``, and whether a dendrite is ``apical``."""

    axon: Classifier
    apical: Classifier
    provenance: dict[str, Any] = field(default_factory=dict)

    def save(self, path: PathLike) -> None:
        """Write the model as JSON, with each row of weights as one string of numbers."""
        content = {
            name: [[_as_text(layer) for layer in layers] for layers in classifier.members]
            for name, classifier in (("axon", self.axon), ("apical", self.apical))
        }
        write_model(path, _KIND, FORMAT_VERSION, {"provenance": self.provenance, **content})

    @classmethod
    def load(cls, path: PathLike) -> TypeModel:
        """Read a file that `save` wrote."""

        def build(content: dict[str, Any]) -> TypeModel:
            axon, apical = (
                Classifier(tuple(tuple(map(_from_text, layers)) for layers in content[name]))
                for name in ("axon", "apical")
            )
            return cls(axon, apical, content["provenance"])

        return read_model(path, _KIND, FORMAT_VERSION, build)


@cache
def shipped_type_model() -> TypeModel:
    """Return the model that comes with gpurecon."""
    return TypeModel.load(shipped_model("types.json"))


def _log_odds(layers: Layers, values: np.ndarray) -> np.ndarray:
    """Run one member. It uses torch's products, as NumPy's threads would compete with torch's."""
    *hidden, last = (torch.from_numpy(layer).float() for layer in layers)
    features = torch.from_numpy(values).float()
    for layer in hidden:
        features = torch.addmm(layer[-1], features, layer[:-1]).relu_()
    return (features @ last[:-1, 0] + last[-1, 0]).numpy()


def _as_text(layer: np.ndarray) -> list[str]:
    return [" ".join(f"{weight:.4f}" for weight in row) for row in layer]


def _from_text(rows: list[str]) -> np.ndarray:
    return np.array([row.split() for row in rows], np.float32)
