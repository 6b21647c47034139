"""Reading the tables of features that classifiers and clusters take."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from gpurecon.errors import InputError
from gpurecon.io.meshes import read_mesh
from gpurecon.io.tables import read_table
from gpurecon.runtime.devices import CPU
from gpurecon.spines.shapes.columns import CHORDS, Features, feature_files, has_features
from gpurecon.spines.shapes.features import chord_histogram

logger = logging.getLogger(__name__)


def feature_table(features: Features, columns: Sequence[str]) -> pd.DataFrame:
    """Return ``file`` and these columns, from a data frame or CSV files. No value may be missing.

    Chords that `Dendrite.save` left out are measured now, from the meshes that it wrote. With
    several CSV files, each one's folder is put before the names in it, to tell them apart.
    """
    if not isinstance(features, pd.DataFrame):
        paths = feature_files(features)
        tables = [_read_features(path, columns) for path in paths]
        for path, file_table in zip(paths, tables, strict=True):
            if len(paths) > 1:
                file_table["file"] = [str(Path(path).parent / file) for file in file_table["file"]]
        features = pd.concat(tables)
    assert isinstance(features, pd.DataFrame)
    missing = [name for name in ("file", *columns) if name not in features]
    if missing:
        raise InputError(f"the features have no column {missing[0]}; use measure_spines")
    table = features[["file", *columns]].reset_index(drop=True)
    if CHORDS[0] in table and table[CHORDS[0]].isna().any():
        table = _with_chords(table, Path(features.attrs.get("folder", "")))[["file", *columns]]
    incomplete = table["file"][table.isna().any(axis=1)]
    if len(incomplete):
        name = incomplete.iloc[0] or "a spine in a plane"
        raise InputError(f"{name}: lacks some features; leave it out")
    return table


def count_unresolved(features: Features) -> int:
    """Return how many rows say that their head is not resolved."""
    if not has_features(features, ["head_resolved"]):
        return 0
    tables = (
        [features]
        if isinstance(features, pd.DataFrame)
        else [read_table(path, texts=["head_resolved"]) for path in feature_files(features)]
    )
    return sum(str(flag).lower() == "false" for table in tables for flag in table["head_resolved"])


def _read_features(path: str, columns: Sequence[str]) -> pd.DataFrame:
    """Read one CSV file, and measure its spines' chords if it lacks any that are wanted."""
    if CHORDS[0] in columns and has_features(path, ["head_resolved"]):
        others = [name for name in columns if name not in CHORDS]
        table = read_table(path, texts=["file", CHORDS[0]], numbers=others)
        if (table[CHORDS[0]] == "").any():
            return _with_chords(table, Path(path).parent)
    return read_table(path, texts=["file"], numbers=columns)


def _with_chords(table: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """Return the table with the chord histograms of its meshes, which lie in ``folder``."""
    paths = [folder / str(file) for file in table["file"]]
    if absent := [path for path in paths if not path.is_file()]:
        raise InputError(
            f"{absent[0]}: a spine has neither chords nor a mesh to measure them on; "
            "extract a stack with `all_chords=True`, or keep the table beside its meshes"
        )
    logger.info("%s: measuring the chords of %d spines", folder, len(paths))
    histograms = [chord_histogram(read_mesh(path), CPU, seed=0) for path in paths]
    chords = pd.DataFrame(histograms, table.index, CHORDS)
    return pd.concat([table.drop(columns=list(CHORDS), errors="ignore"), chords], axis=1)
