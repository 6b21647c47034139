"""The columns of a feature table, and reading one."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from gpurecon.errors import InputError, SettingsError
from gpurecon.io.atomic import PathLike
from gpurecon.io.tables import has_columns, read_table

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
CHORDS = tuple(f"chord_{number:02d}" for number in range(100))
FEATURE_SETS = {
    "classic": CLASSIC,
    "chords": CHORDS,
    "both": CLASSIC + CHORDS,
    "shape": CLASSIC + PROPORTIONS,
}
Features: TypeAlias = pd.DataFrame | PathLike | list[PathLike]


def feature_columns(name: str) -> tuple[str, ...]:
    if name not in FEATURE_SETS:
        raise SettingsError(f"features must be one of {', '.join(FEATURE_SETS)}, not {name!r}")
    return FEATURE_SETS[name]


def feature_files(features: Features) -> list[str]:
    if isinstance(features, pd.DataFrame):
        return []
    return [str(path) for path in (features if isinstance(features, list) else [features])]


def has_features(features: Features, columns: Sequence[str]) -> bool:
    if isinstance(features, pd.DataFrame):
        return set(columns) <= set(features)
    return all(has_columns(path, columns) for path in feature_files(features))


def feature_table(features: Features, columns: Sequence[str]) -> pd.DataFrame:
    """``file`` and these columns, from a table or CSV files.

    Of several CSV files, each one's folder goes before its file names, to tell them apart.
    """
    if not isinstance(features, pd.DataFrame):
        paths = feature_files(features)
        parts = [read_table(path, texts=["file"], numbers=columns) for path in paths]
        for path, part in zip(paths, parts, strict=True):
            if len(paths) > 1:
                part["file"] = [str(Path(path).parent / file) for file in part["file"]]
        features = pd.concat(parts)
    assert isinstance(features, pd.DataFrame)
    missing = [name for name in ("file", *columns) if name not in features]
    if missing:
        raise InputError(f"the features have no column {missing[0]}; use measure_spines")
    table = features[["file", *columns]].reset_index(drop=True)
    unknown = table["file"][table.isna().any(axis=1)]
    if len(unknown):
        raise InputError(f"{unknown.iloc[0]}: lacks some features; leave it out")
    return table


def feature_matrix(table: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """The columns, with all but the chords as square roots, because sizes have long tails."""
    values = table[list(columns)].to_numpy(float)
    return np.where(np.isin(columns, CLASSIC + PROPORTIONS), np.sqrt(np.abs(values)), values)


def standardising(values: np.ndarray, columns: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Means and scales under which each classic feature, and the whole histogram, spread alike."""
    scales, is_chord = values.std(0), np.isin(columns, CHORDS)
    scales[is_chord] = np.sqrt((scales[is_chord] ** 2).sum() / 3)
    return values.mean(0), np.where(scales > 0, scales, 1)
