"""The record that a batch keeps of each finished image, so that a second run can skip it."""

from __future__ import annotations

import json
import logging
import zlib
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from gpurecon.io.atomic import claimed_folder, write_json

logger = logging.getLogger(__name__)

FORMAT_VERSION = 2  # 1 has no checksums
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
    record["checksums"] = {file: _checksum(folder / file) for file in outcome.files}
    write_json(_path(folder, name), record)


def read_outcome(folder: Path, name: str, stamp: str) -> Outcome | None:
    """Return an image's outcome, or None unless it has this ``stamp`` and its files are intact.

    A file that has changed may be damaged or edited, so it is renamed, with a warning.
    """
    try:
        record = json.loads(_path(folder, name).read_text(encoding="utf-8"))
        if record.pop("format_version") not in (1, FORMAT_VERSION) or record.pop("stamp") != stamp:
            return None
        checksums = record.pop("checksums", {})
        record["tables"] = {
            file: pd.DataFrame({column: pd.Series(v, dtype=kind) for column, kind, v in columns})
            for file, columns in record["tables"].items()
        }
        outcome = Outcome(**record)
        present = [file for file in outcome.files if (folder / file).is_file()]
        changed = [f for f in present if f in checksums and checksums[f] != _checksum(folder / f)]
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return None
    for file in changed:
        _set_aside(folder, file)
    return outcome if present == outcome.files and not changed else None


def claimed_batch(folder: Path) -> AbstractContextManager[object]:
    """Keep other batches out of a folder, which they would fill with results of their own."""
    return claimed_folder(folder, f"{_FOLDER}.lock")


def forget_outcome(folder: Path, name: str) -> None:
    """Remove an image's record, so that it counts as unfinished."""
    _path(folder, name).unlink(missing_ok=True)


def _checksum(path: Path) -> int:
    """Return the CRC-32 of a file."""
    value = 0
    with path.open("rb") as file:
        while piece := file.read(1 << 20):
            value = zlib.crc32(piece, value)
    return value


def _set_aside(folder: Path, file: str) -> None:
    """Rename a changed result to a free name that ends in ``.changed``."""
    path = folder / file
    if folder.resolve() not in path.resolve().parents:
        return
    aside = path
    while aside.exists():
        aside = aside.with_name(f"{aside.name}.changed")
    path.replace(aside)
    logger.warning(
        "%s: is damaged or edited, so it is made again; it is kept as %s", path, aside.name
    )


def _path(folder: Path, name: str) -> Path:
    return folder / _FOLDER / f"{name}.json"
