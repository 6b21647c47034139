"""The columns of a feature table, and their values as a matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from gpurecon.errors import SettingsError
from gpurecon.io.atomic import PathLike
from gpurecon.io.tables import has_columns

# SpineTool's eleven features. docs/spines.md defines all columns.
CLASSIC = (
    "length",
    "volume",
    "area",
    "foot_area",
    "average_distance",
    "cvd",
    "open_angle",
    "hull_volume",
    "hull_ratio",
    "length_volume_ratio",
    "length_area_ratio",
)
WIDTHS = ("neck_width", "head_width")
PROPORTIONS = ("height", "neck_thickness", "head_thickness", "neck_head_ratio", "height_head_ratio")
IN_PLANE = ("length", *WIDTHS)  # the features that a plane gives too
CHORDS = tuple(f"chord_{number:02d}" for number in range(100))  # the histogram of chord lengths
FEATURE_SETS = {
    "classic": CLASSIC,
    "chords": CHORDS,
    "both": CLASSIC + CHORDS,
    "shape": CLASSIC + PROPORTIONS,
}
Features: TypeAlias = pd.DataFrame | PathLike | list[PathLike]


def feature_columns(name: str) -> tuple[str, ...]:
    """Return the columns of one of the `FEATURE_SETS`."""
    if name not in FEATURE_SETS:
        raise SettingsError(f"features must be one of {', '.join(FEATURE_SETS)}, not {name!r}")
    return FEATURE_SETS[name]


def feature_files(features: Features) -> list[str]:
    """Return the paths that the features are read from; none for a data frame."""
    if isinstance(features, pd.DataFrame):
        return []
    return [str(path) for path in (features if isinstance(features, list) else [features])]


def has_features(features: Features, columns: Sequence[str]) -> bool:
    """Return whether the data frame, or every one of the files, has these columns."""
    if isinstance(features, pd.DataFrame):
        return set(columns) <= set(features)
    return all(has_columns(path, columns) for path in feature_files(features))


def feature_matrix(table: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """Return the columns as an array. All but the chords become square roots, to shorten tails."""
    values = table[list(columns)].to_numpy(float)
    return np.where(np.isin(columns, CLASSIC + PROPORTIONS), np.sqrt(np.abs(values)), values)


def standardisation(values: np.ndarray, columns: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and scales that standardise the columns of a feature matrix.

    The chord columns share one scale, under which the whole histogram has the variance of three
    other features.
    """
    scales = values.std(0)
    is_chord = np.isin(columns, CHORDS)
    scales[is_chord] = np.sqrt((scales[is_chord] ** 2).sum() / 3)
    return values.mean(0), np.where(scales > 0, scales, 1)
