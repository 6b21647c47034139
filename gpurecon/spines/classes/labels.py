"""Experts' classes: reading them, merging them, and finding their spines."""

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
    """``file`` and lower-case ``class``, from SpineTool's JSON, a CSV file, or a data frame.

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
        table = _read_groups(labels) if is_json else read_table(labels, texts=["file", "class"])
    pairs = zip(table["file"], table["class"], strict=True)
    rows = [(str(file).replace("\\", "/"), kind.strip().lower()) for file, kind in pairs if kind]
    return pd.DataFrame(rows, columns=["file", "class"]).drop_duplicates(ignore_index=True)


def _read_groups(path: PathLike) -> pd.DataFrame:
    text = read_text(path, words_matter=True)
    try:
        rows = [
            (file, kind) for kind, files in json.loads(text)["groups"].items() for file in files
        ]
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: line {error.lineno}: not JSON ({error.msg}); mend it") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(
            f'{path}: expected JSON like {{"groups": {{"Thin": ["a.off"]}}}}'
        ) from None
    return pd.DataFrame(rows, columns=["file", "class"])


def consensus(experts: Iterable[Labels]) -> pd.DataFrame:
    """Each spine's commonest ``class``, its ``votes`` and all ``voters``. A tie is an outlier.

    Parameters
    ----------
    experts
        For each, what `read_labels` takes.

    Returns
    -------
    A data frame.

    References
    ----------
    SpineTool: Pchitskaya et al. 2023, Scientific Reports.
    """
    ballots: dict[str, Counter[str]] = defaultdict(Counter)
    for labels in experts:
        for file, kind in read_labels(labels).itertuples(index=False):
            ballots[file][kind] += 1
    rows = []
    for file, ballot in sorted(ballots.items()):
        (kind, votes), (_, runner_up) = [*ballot.most_common(2), ("", 0)][:2]
        rows.append((file, OUTLIER if votes == runner_up else kind, votes, ballot.total()))
    return pd.DataFrame(rows, columns=["file", "class", "votes", "voters"])


def path_parts(file: str) -> tuple[str, ...]:
    return tuple(part for part in str(file).replace("\\", "/").split("/") if part not in ("", "."))


def classes_of(files: Iterable[str], labels: Labels) -> np.ndarray:
    """Each file's class, or "". Two paths match if one ends with the other."""
    whole: dict[tuple[str, ...], set[str]] = defaultdict(set)
    endings: dict[tuple[str, ...], set[str]] = defaultdict(set)
    for file, kind in read_labels(labels).itertuples(index=False):
        parts = path_parts(file)
        whole[parts].add(kind)
        for start in range(len(parts)):
            endings[parts[start:]].add(kind)
    found = []
    for file in files:
        parts = path_parts(file)
        kinds = next(
            (whole[parts[n:]] for n in range(len(parts)) if parts[n:] in whole), endings[parts]
        )
        if len(kinds) > 1:
            raise InputError(
                f"{file}: matches labels of several classes; merge them with consensus"
            )
        found.append(min(kinds, default=""))
    return np.array(found, str)
