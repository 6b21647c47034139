"""The record that a batch keeps of each finished image, so that a second run can skip it."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from gpurecon.io.atomic import write_json

FORMAT_VERSION = 1
_FOLDER = ".finished"


@dataclass(frozen=True)
class Outcome:
    """The result of one image of a batch.

    Attributes
    ----------
    files
        The files written, relative to the batch's folder. Its thumbnail links to the first.
    tables
        Its rows of each of the batch's tables, by their file names.
    thumbnail
        A JPEG file in base 64.
    device, warnings
        The device that processed the image, and the warnings that were logged meanwhile.
    """

    files: list[str]
    tables: dict[str, pd.DataFrame]
    thumbnail: str
    device: str = ""
    warnings: list[str] = field(default_factory=list)


def write_outcome(folder: Path, name: str, stamp: str, outcome: Outcome) -> None:
    """Record an image as finished. ``stamp`` is a digest of its inputs and settings."""
    tables = {
        file: [(column, str(values.dtype), values.tolist()) for column, values in table.items()]
        for file, table in outcome.tables.items()
    }
    record = {"format_version": FORMAT_VERSION, "stamp": stamp, **vars(outcome), "tables": tables}
    write_json(_path(folder, name), record)


def read_outcome(folder: Path, name: str, stamp: str) -> Outcome | None:
    """Return an image's outcome if its record has this ``stamp`` and its files exist; else None."""
    try:
        record = json.loads(_path(folder, name).read_text(encoding="utf-8"))
        if (record.pop("format_version"), record.pop("stamp")) != (FORMAT_VERSION, stamp):
            return None
        record["tables"] = {
            file: pd.DataFrame({column: pd.Series(v, dtype=kind) for column, kind, v in columns})
            for file, columns in record["tables"].items()
        }
        outcome = Outcome(**record)
        return outcome if all((folder / file).is_file() for file in outcome.files) else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def forget_outcome(folder: Path, name: str) -> None:
    """Remove an image's record, so that it counts as unfinished."""
    _path(folder, name).unlink(missing_ok=True)


def _path(folder: Path, name: str) -> Path:
    return folder / _FOLDER / f"{name}.json"
