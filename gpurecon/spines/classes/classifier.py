"""A support vector machine as plain, versioned data."""

from __future__ import annotations

import itertools
import logging
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from gpurecon.io.atomic import PathLike
from gpurecon.io.models import read_model, write_model
from gpurecon.runtime.shipped import shipped_model
from gpurecon.spines.shapes.columns import (
    PROPORTIONS,
    Features,
    feature_matrix,
    has_features,
)
from gpurecon.spines.shapes.feature_tables import count_unresolved, feature_table

__all__ = ["SpineClassifier", "classify_spines"]

logger = logging.getLogger(__name__)

_FORMAT, _FORMAT_VERSION = "spine classifier", 1
KERNELS = ("linear", "rbf", "intersection", "laplacian")
_ARRAYS = ("means", "scales", "vectors", "weights", "biases")


def kernel_matrix(kernel: str, gamma: float, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the (n, m) values of one of the `KERNELS` between the rows of two matrices."""
    if kernel == "linear":
        return first @ second.T
    if kernel == "rbf":
        return np.exp(-gamma * cdist(first, second, "sqeuclidean"))
    distances = cdist(first, second, "cityblock")
    if kernel == "laplacian":
        return np.exp(-gamma * distances)
    return (first.sum(1)[:, None] + second.sum(1) - distances) / 2  # the sum of the minima


@dataclass(frozen=True)
class SpineClassifier:
    """A one-against-one support vector machine. The class with the most votes wins.

    Features are standardised by ``means`` and ``scales``. Each pair of ``classes`` has a row of
    ``weights`` and a bias, and votes for its first class if weights · kernel(vectors, features) +
    bias is positive. A linear classifier has the unit vectors as its ``vectors``, so it holds no
    spine's features.
    """

    classes: list[str]
    columns: list[str]
    kernel: str
    gamma: float
    means: np.ndarray
    scales: np.ndarray
    vectors: np.ndarray
    weights: np.ndarray
    biases: np.ndarray
    provenance: dict[str, Any] = field(default_factory=dict)

    def predict(self, values: np.ndarray) -> np.ndarray:
        """Return the name of the class of each row of a feature matrix."""
        standard = (values - self.means) / self.scales
        margins = kernel_matrix(self.kernel, self.gamma, standard, self.vectors) @ self.weights.T
        pairs = np.array(list(itertools.combinations(range(len(self.classes)), 2)))
        winners = np.where(margins + self.biases > 0, pairs[:, 0], pairs[:, 1])
        votes = (winners[:, :, None] == np.arange(len(self.classes))).sum(1)
        return np.array(self.classes)[votes.argmax(1)]

    def save(self, path: PathLike) -> None:
        """Write the classifier to a JSON file."""
        content = asdict(self) | {name: getattr(self, name).tolist() for name in _ARRAYS}
        write_model(path, _FORMAT, _FORMAT_VERSION, content)

    @classmethod
    def load(cls, path: PathLike | None = None) -> SpineClassifier:
        """Read a file that `save` wrote; by default, the shipped one for the classic features."""
        path = path or shipped_model("spine_classes_classic.json")
        return read_model(path, _FORMAT, _FORMAT_VERSION, cls._from_content)

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> SpineClassifier:
        """Build a classifier from a file's content. A trial prediction checks the shapes."""
        content.update({name: np.array(content[name], float) for name in _ARRAYS})
        model = cls(**content)
        model.predict(np.zeros((1, len(model.columns))))
        if model.kernel not in KERNELS:
            raise ValueError(model.kernel)
        return model


def classify_spines(
    features: Features, model: SpineClassifier | PathLike | None = None
) -> pd.DataFrame:
    """Classify each spine in a feature table, by default with the shipped model.

    Every row gets a class, with a warning if the table says that heads are not resolved.

    Parameters
    ----------
    features
        What `measure_spines` gives, or its files.
    model
        A `SpineClassifier`, or its file.

    Returns
    -------
    A data frame with ``file`` and ``class``.

    References
    ----------
    SpineTool: Pchitskaya et al. 2023, Scientific Reports.
    """
    if model is None and has_features(features, PROPORTIONS):  # else the classic features must do
        model = shipped_model("spine_classes.json")
    model = model if isinstance(model, SpineClassifier) else SpineClassifier.load(model)
    table = feature_table(features, model.columns)
    if unresolved := count_unresolved(features):
        logger.warning(
            "%d heads are not resolved, so their classes mostly show the blur", unresolved
        )
    classes = model.predict(feature_matrix(table, model.columns))
    return pd.DataFrame({"file": table["file"], "class": classes})
