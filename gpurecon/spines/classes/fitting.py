"""Fitting a spine classifier, and finding out how good it is."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold
from sklearn.svm import SVC

from gpurecon.errors import InputError, SettingsError
from gpurecon.io.atomic import PathLike
from gpurecon.io.images import source_of
from gpurecon.io.output_folder import OutputFolder
from gpurecon.plots.spines import plot_fit
from gpurecon.runtime.provenance import provenance
from gpurecon.spines.classes.classifier import KERNELS, SpineClassifier, kernel_matrix
from gpurecon.spines.classes.labels import OUTLIER, Labels, classes_of, path_parts
from gpurecon.spines.shapes.columns import (
    CLASSIC,
    Features,
    feature_columns,
    feature_files,
    feature_matrix,
    feature_table,
    standardising,
)

__all__ = ["ClassifierFit", "fit_classifier"]

_FOLDS = 5  # of the cross-validation
_PENALTIES = (0.3, 1.0, 3.0)  # the SVM's C, around its default
_GAMMAS = (0.03, 0.1, 0.3)  # its kernel's width, around 1 / features


@dataclass(frozen=True)
class ClassifierFit:
    """A ``model`` fitted on all labelled spines, and its cross-validated ``accuracy``.

    ``confusion`` counts true against predicted classes. ``learning_curve`` has the accuracy for
    each share of the training spines, and ``single_features`` that of each classic feature alone.
    """

    model: SpineClassifier
    accuracy: float
    confusion: pd.DataFrame
    learning_curve: pd.DataFrame
    single_features: pd.DataFrame
    provenance: dict[str, Any] = field(default_factory=dict)

    def save(self, folder: PathLike) -> None:
        """Write what ``gpurecon spines fit`` writes, the report included."""
        names = ("confusion", "learning_curve", "single_features")
        files = {"model.json": self.model.save, **{f"{n}.csv": getattr(self, n) for n in names}}
        sections = {
            f"Cross-validated accuracy: {self.accuracy:.3f}": plot_fit(self),
            "True classes (rows) against predicted ones": self.confusion,
        }
        output = OutputFolder(folder, "spine classifier", self.provenance.get("input", ()))
        output.save(files, "Spine classifier", sections, self.provenance)


def fit_classifier(
    features: Features,
    labels: Labels,
    *,
    feature_set: str = "classic",
    kernel: str = "linear",
    seed: int = 0,
) -> ClassifierFit:
    """Fit an SVM to the labelled spines, outliers aside.

    The folds keep each dendrite (the folder of a spine's file) together, and the SVM's settings are
    tuned inside each fold. With under five dendrites, spines are split at random.

    Parameters
    ----------
    features, labels
        What `measure_spines` and `read_labels` give, or their files.
    feature_set
        "classic", "chords", "both", or "shape": the classic ones with the head's and neck's.
    kernel
        "linear", "rbf", "intersection" or "laplacian".
    seed
        Of the folds.

    Returns
    -------
    A `ClassifierFit`.

    References
    ----------
    Pchitskaya et al. 2023, Scientific Reports.
    """
    if kernel not in KERNELS:
        raise SettingsError(f"kernel must be one of {', '.join(KERNELS)}, not {kernel!r}")
    columns = feature_columns(feature_set)
    table = feature_table(features, columns)
    classes = classes_of(table["file"], labels)
    known = ~np.isin(classes, ["", OUTLIER])
    if (np.unique(classes[known], return_counts=True)[1] >= _FOLDS).sum() < 2:
        raise InputError(
            f"only {known.sum()} spines have both features and a class; label at least {_FOLDS} "
            "of each of two classes, under the same file names"
        )
    folders = ["/".join(path_parts(file)[:-1]) for file in table["file"][known]]
    groups = np.unique(folders, return_inverse=True)[1]
    groups = groups if groups.max() + 1 >= _FOLDS else np.arange(len(groups))
    data = Examples(
        feature_matrix(table[known], columns), classes[known], groups, columns, kernel, seed
    )
    predicted = data.cross_validated()
    curve = [(share, data.accuracy(share)) for share in (0.1, 0.3, 0.5, 0.7, 1.0)]
    singles = [
        (name, replace(data, values=data.values[:, [place]], columns=[name]).accuracy())
        for place, name in enumerate(columns)
        if name in CLASSIC
    ]
    accuracy = float((predicted == data.classes).mean())
    record = provenance("labelled spines", seed=seed, spines=int(known.sum()), accuracy=accuracy)
    return ClassifierFit(
        replace(data.tuned(), provenance=record),
        accuracy,
        pd.crosstab(data.classes, predicted, rownames=["class"], colnames=[None]).reset_index(),
        pd.DataFrame(curve, columns=["training_share", "accuracy"]),
        pd.DataFrame(singles, columns=["feature", "accuracy"]),
        record
        | {
            "input": [*feature_files(features), source_of(labels)],
            "settings": {"feature_set": feature_set, "kernel": kernel, "seed": seed},
        },
    )


@dataclass(frozen=True)
class Examples:
    """Labelled rows of a feature matrix. A fold never splits one of the ``groups``."""

    values: np.ndarray
    classes: np.ndarray
    groups: np.ndarray
    columns: Sequence[str]
    kernel: str
    seed: int

    def subset(self, rows: np.ndarray) -> Examples:
        return replace(
            self, values=self.values[rows], classes=self.classes[rows], groups=self.groups[rows]
        )

    def folds(self, most: int = _FOLDS) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        count = min(most, len(set(self.groups)))
        return GroupKFold(count, shuffle=True, random_state=self.seed).split(
            self.values, groups=self.groups
        )

    def fitted(self, penalty: float = 1.0, gamma: float = 0.1) -> SpineClassifier:
        means, scales = standardising(self.values, self.columns)
        standard, names = (self.values - means) / scales, np.unique(self.classes).tolist()
        gram = kernel_matrix(self.kernel, gamma, standard, standard)
        pairs = list(itertools.combinations(names, 2))
        weights, biases = np.zeros((len(pairs), len(gram))), np.zeros(len(pairs))
        for number, (first, second) in enumerate(pairs):
            rows = np.flatnonzero(np.isin(self.classes, (first, second)))
            machine = SVC(C=penalty, kernel="precomputed")
            machine.fit(gram[np.ix_(rows, rows)], self.classes[rows] == first)
            weights[number, rows[machine.support_]] = machine.dual_coef_[0]
            biases[number] = machine.intercept_[0]
        if self.kernel == "linear":
            vectors, weights = np.eye(len(means)), weights @ standard
        else:
            vectors, weights = standard[weights.any(0)], weights[:, weights.any(0)]
        return SpineClassifier(
            names, list(self.columns), self.kernel, gamma, means, scales, vectors, weights, biases
        )

    def accuracy(self, share: float = 1.0, penalty: float = 1.0, gamma: float = 0.1) -> float:
        """Cross-validated with fixed settings, learning from ``share`` of each training fold."""
        rng, right = np.random.default_rng(self.seed), 0
        for train, test in self.folds():
            part = self.subset(rng.permutation(train)[: max(round(share * len(train)), 1)])
            guess = part.classes[0]
            if len(set(part.classes)) > 1:
                guess = part.fitted(penalty, gamma).predict(self.values[test])
            right += (guess == self.classes[test]).sum()
        return float(right / len(self.classes))

    def tuned(self) -> SpineClassifier:
        gammas = _GAMMAS if self.kernel in ("rbf", "laplacian") else _GAMMAS[:1]
        grid = itertools.product(_PENALTIES, gammas)
        return self.fitted(*max(grid, key=lambda pair: self.accuracy(1.0, *pair)))

    def cross_validated(self) -> np.ndarray:
        predicted = self.classes.copy()
        for train, test in self.folds():
            part = self.subset(train)
            alone = len(set(part.classes)) == 1
            predicted[test] = part.classes[0] if alone else part.tuned().predict(self.values[test])
        return predicted
