"""The classes that experts gave to spines: reading them, merging them, matching them to files."""

from __future__ import annotations

import json
import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike
from gpurecon.io.tables import read_table
from gpurecon.io.text import read_text

__all__ = ["consensus", "read_labels"]

OUTLIER = "outlier"
Labels: TypeAlias = pd.DataFrame | PathLike


def read_labels(labels: Labels) -> pd.DataFrame:
    """Read ``file`` and lower-case ``class`` from SpineTool's JSON, a CSV file, or a data frame.

    Parameters
    ----------
    labels
        A path, or a data frame with those columns.

    Returns
    -------
    A data frame.
    """
    table: Any = labels
    if isinstance(labels, str | os.PathLike):
        is_json = Path(labels).suffix.lower() == ".json"
        table = (
            _read_spinetool_json(labels) if is_json else read_table(labels, texts=["file", "class"])
        )
    pairs = zip(table["file"], pd.Series(table["class"], dtype=object).fillna(""), strict=True)
    rows = [(str(file).replace("\\", "/"), label.strip().lower()) for file, label in pairs if label]
    return pd.DataFrame(rows, columns=["file", "class"]).drop_duplicates(ignore_index=True)


def _read_spinetool_json(path: PathLike) -> pd.DataFrame:
    """Read ``file`` and ``class`` from JSON that lists the files of each class under "groups"."""
    text = read_text(path, words_matter=True)
    try:
        rows = [
            (file, label) for label, files in json.loads(text)["groups"].items() for file in files
        ]
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: line {error.lineno}: not JSON ({error.msg}); mend it") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(
            f'{path}: expected JSON like {{"groups": {{"Thin": ["a.off"]}}}}'
        ) from None
    return pd.DataFrame(rows, columns=["file", "class"])


def consensus(experts: Iterable[Labels]) -> pd.DataFrame:
    """Merge several experts' labels into each spine's commonest class. A tie makes an outlier.

    Parameters
    ----------
    experts
        The labels of each expert, in any form that `read_labels` takes.

    Returns
    -------
    A data frame with ``file``, ``class``, the most ``votes`` for one class, and all ``voters``.

    References
    ----------
    SpineTool: Pchitskaya et al. 2023, Scientific Reports.
    """
    ballots: dict[str, Counter[str]] = defaultdict(Counter)
    for labels in experts:
        for file, label in read_labels(labels).itertuples(index=False):
            ballots[file][label] += 1
    rows = []
    for file, ballot in sorted(ballots.items()):
        ranking = ballot.most_common(2)
        label, votes = ranking[0]
        runner_up = ranking[1][1] if len(ranking) > 1 else 0
        rows.append((file, OUTLIER if votes == runner_up else label, votes, ballot.total()))
    return pd.DataFrame(rows, columns=["file", "class", "votes", "voters"])


def path_parts(file: str) -> tuple[str, ...]:
    """Split a path at either kind of slash, and leave out empty parts and dots."""
    return tuple(part for part in str(file).replace("\\", "/").split("/") if part not in ("", "."))


def classes_of(files: Iterable[str], labels: Labels) -> np.ndarray:
    """Return each file's class, or "" for none. Two paths match if one ends with the other."""
    by_whole_path: dict[tuple[str, ...], set[str]] = defaultdict(set)
    by_ending: dict[tuple[str, ...], set[str]] = defaultdict(set)
    for file, label in read_labels(labels).itertuples(index=False):
        parts = path_parts(file)
        by_whole_path[parts].add(label)
        for start in range(len(parts)):
            by_ending[parts[start:]].add(label)
    classes = []
    for file in files:
        parts = path_parts(file)
        # Take the longest labelled path that this one ends with, or else all that end with it.
        endings = (parts[start:] for start in range(len(parts)))
        labelled = next((ending for ending in endings if ending in by_whole_path), None)
        matches = by_ending[parts] if labelled is None else by_whole_path[labelled]
        if len(matches) > 1:
            raise InputError(
                f"{file}: matches labels of several classes; merge them with consensus"
            )
        classes.append(min(matches, default=""))
    return np.array(classes, str)
