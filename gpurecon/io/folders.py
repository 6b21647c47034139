"""Finding the files of a batch."""

from __future__ import annotations

import logging
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from gpurecon.io.atomic import PathLike, os_errors_explained
from gpurecon.io.tracings.mouselight import is_other_json

logger = logging.getLogger(__name__)

_NAMES_SHOWN = 10  # in one line
# Files that are skipped without a warning.
_NO_DATA = {"report.html", "run.json", "summary.csv", "Thumbs.db", "desktop.ini"}
_BESIDE_TRACING = (
    ".png",
    ".trees.csv",
    ".review.csv",
    ".joins.csv",
    ".stops.csv",
    ".journal.jsonl",
)


def natural_order(path: Path) -> list[str | int]:
    """Return a sort key under which z2 comes before z10."""
    parts = re.split(r"([0-9]+)", path.name.lower())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def files_in(path: PathLike, suffixes: tuple[str, ...]) -> list[Path]:
    """Return a folder's entries with these endings, in natural order and without hidden ones.

    A path that is no folder is returned as the only entry.
    """
    with os_errors_explained(path):
        try:  # not `is_dir`, which from Python 3.14 on hides a lack of permission
            entries = [f for f in Path(path).iterdir() if f.name.lower().endswith(suffixes)]
        except (FileNotFoundError, NotADirectoryError):
            return [Path(path)]
    return sorted((f for f in entries if not f.name.startswith(".")), key=natural_order)


def batch_files(path: PathLike, suffixes: tuple[str, ...]) -> list[Path]:
    """Return what `files_in` does, and warn of the other files in the folder.

    Of a folder's JSON files, only MouseLight's tracings are taken.
    """
    taken = [f for f in files_in(path, suffixes) if f == Path(path) or not is_other_json(f)]
    skipped = set(files_in(path, ("",))) - set(taken)  # every name ends with ""
    tracings = [file for file in taken if file.suffix.lower() == ".swc"]
    ours = {file.stem + ending for file in tracings for ending in _BESIDE_TRACING}
    others = sorted({file.name for file in skipped} - _NO_DATA - ours)
    if others and taken:
        logger.warning("%s: skipped, as of another kind: %s", path, some_names(others))
    return taken


def some_names(names: Sequence[str]) -> str:
    """Join the first few names for a message, and say how many more there are."""
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def short_names(paths: Sequence[Path]) -> list[str]:
    """Return each file's name, or its whole path where two have the same name."""
    uses = Counter(path.name for path in paths)
    return [path.name if uses[path.name] == 1 else str(path) for path in paths]
