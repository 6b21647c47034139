"""Fitting a spine classifier, and finding out how good it is."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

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
    standardisation,
)
from gpurecon.spines.shapes.feature_tables import feature_table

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
        files = {
            "model.json": self.model.save,
            "confusion.csv": self.confusion,
            "learning_curve.csv": self.learning_curve,
            "single_features.csv": self.single_features,
        }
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
        "classic", "chords", "both", or "shape": the classic features and the proportions.
    kernel
        "linear", "rbf", "intersection" or "laplacian".
    seed
        Seeds the split into folds.

    Returns
    -------
    A `ClassifierFit`.

    References
    ----------
    Pchitskaya et al. 2023, Scientific Reports.
    """
    if kernel not in KERNELS:
        raise SettingsError(f"kernel must be one of {', '.join(KERNELS)}, not {kernel!r}")
    examples = _labelled_examples(features, labels, feature_columns(feature_set), kernel, seed)

    # Estimate the accuracy, and how it depends on the number of spines and on each feature.
    predicted = examples.cross_validated()
    accuracy = float((predicted == examples.classes).mean())
    confusion = pd.crosstab(examples.classes, predicted, rownames=["class"], colnames=[None])
    curve = [(share, examples.accuracy(share)) for share in (0.1, 0.3, 0.5, 0.7, 1.0)]
    single_features = [
        (name, replace(examples, values=examples.values[:, [column]], columns=[name]).accuracy())
        for column, name in enumerate(examples.columns)
        if name in CLASSIC
    ]

    # Fit the model to all spines. Only the fit's record, not the model's, names the input files.
    record = provenance("labelled spines", seed=seed, spines=len(predicted), accuracy=accuracy)
    inputs = [*feature_files(features), source_of(labels)]
    settings = {"feature_set": feature_set, "kernel": kernel, "seed": seed}
    return ClassifierFit(
        model=replace(examples.tuned(), provenance=record),
        accuracy=accuracy,
        confusion=confusion.reset_index(),
        learning_curve=pd.DataFrame(curve, columns=["training_share", "accuracy"]),
        single_features=pd.DataFrame(single_features, columns=["feature", "accuracy"]),
        provenance=record | {"input": inputs, "settings": settings},
    )


def _labelled_examples(
    features: Features, labels: Labels, columns: Sequence[str], kernel: str, seed: int
) -> Examples:
    """Gather the spines that have a class, and group them by their dendrite's folder."""
    table = feature_table(features, columns)
    classes = classes_of(table["file"], labels)
    has_class = ~np.isin(classes, ["", OUTLIER])
    class_sizes = np.unique(classes[has_class], return_counts=True)[1]
    if (class_sizes >= _FOLDS).sum() < 2:
        raise InputError(
            f"only {has_class.sum()} spines have both features and a class; label at least "
            f"{_FOLDS} of each of two classes, under the same file names"
        )
    folders = ["/".join(path_parts(file)[:-1]) for file in table["file"][has_class]]
    groups = np.unique(folders, return_inverse=True)[1]
    if groups.max() + 1 < _FOLDS:  # too few dendrites: each spine is a group of its own
        groups = np.arange(len(groups))
    values = feature_matrix(table[has_class], columns)
    return Examples(values, classes[has_class], groups, columns, kernel, seed)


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
        """Return only these rows."""
        return replace(
            self, values=self.values[rows], classes=self.classes[rows], groups=self.groups[rows]
        )

    def folds(self, most: int = _FOLDS) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        """Yield the training and test rows of each fold. With few groups, there are fewer folds."""
        from sklearn.model_selection import GroupKFold  # a second to import

        count = min(most, len(set(self.groups)))
        return GroupKFold(count, shuffle=True, random_state=self.seed).split(
            self.values, groups=self.groups
        )

    def fitted(self, penalty: float = 1.0, gamma: float = 0.1) -> SpineClassifier:
        """Fit one SVM for each pair of classes to all rows. ``penalty`` is the SVM's C."""
        from sklearn.svm import SVC  # a second to import

        means, scales = standardisation(self.values, self.columns)
        standard = (self.values - means) / scales
        names = np.unique(self.classes).tolist()
        gram = kernel_matrix(self.kernel, gamma, standard, standard)
        pairs = list(itertools.combinations(names, 2))
        weights = np.zeros((len(pairs), len(gram)))
        biases = np.zeros(len(pairs))
        for number, (first, second) in enumerate(pairs):
            rows = np.flatnonzero(np.isin(self.classes, (first, second)))
            svm = SVC(C=penalty, kernel="precomputed")
            svm.fit(gram[np.ix_(rows, rows)], self.classes[rows] == first)
            weights[number, rows[svm.support_]] = svm.dual_coef_[0]
            biases[number] = svm.intercept_[0]
        if self.kernel == "linear":  # the support vectors collapse to one weight for each feature
            vectors = np.eye(len(means))
            weights = weights @ standard
        else:
            is_support = weights.any(0)
            vectors = standard[is_support]
            weights = weights[:, is_support]
        return SpineClassifier(
            names, list(self.columns), self.kernel, gamma, means, scales, vectors, weights, biases
        )

    def accuracy(self, share: float = 1.0, penalty: float = 1.0, gamma: float = 0.1) -> float:
        """Return the cross-validated accuracy, learning from ``share`` of each training fold."""
        rng = np.random.default_rng(self.seed)
        correct = 0
        for train, test in self.folds():
            training = self.subset(rng.permutation(train)[: max(round(share * len(train)), 1)])
            predicted = training.classes[0]
            if len(set(training.classes)) > 1:
                predicted = training.fitted(penalty, gamma).predict(self.values[test])
            correct += (predicted == self.classes[test]).sum()
        return float(correct / len(self.classes))

    def tuned(self) -> SpineClassifier:
        """Fit to all rows, with the penalty and gamma that cross-validate best."""
        gammas = _GAMMAS if self.kernel in ("rbf", "laplacian") else _GAMMAS[:1]
        grid = itertools.product(_PENALTIES, gammas)
        penalty, gamma = max(grid, key=lambda pair: self.accuracy(1.0, *pair))
        return self.fitted(penalty, gamma)

    def cross_validated(self) -> np.ndarray:
        """Return each row's class as predicted by a model tuned and fitted on the other folds."""
        predicted = self.classes.copy()
        for train, test in self.folds():
            training = self.subset(train)
            if len(set(training.classes)) == 1:
                predicted[test] = training.classes[0]
            else:
                predicted[test] = training.tuned().predict(self.values[test])
        return predicted
