"""Finding the files of a batch."""

from __future__ import annotations

import logging
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from gpurecon.io.atomic import PathLike, refusals

logger = logging.getLogger(__name__)

_NAMES_SHOWN = 10  # in one line
_NO_DATA = {"report.html", "run.json", "Thumbs.db", "desktop.ini"}


def natural_order(path: Path) -> list[str | int]:
    """A sort key under which z2 comes before z10."""
    parts = re.split(r"([0-9]+)", path.name.lower())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def files_in(path: PathLike, suffixes: tuple[str, ...]) -> list[Path]:
    """A folder's entries with these endings, in natural order, hidden ones aside; or the path."""
    with refusals(path):
        if not Path(path).is_dir():
            return [Path(path)]
        found = [f for f in Path(path).iterdir() if f.name.lower().endswith(suffixes)]
    return sorted((f for f in found if not f.name.startswith(".")), key=natural_order)


def batch_files(path: PathLike, suffixes: tuple[str, ...]) -> list[Path]:
    """As `files_in`, with a warning that names what is passed over."""
    taken = files_in(path, suffixes)
    others = sorted({file.name for file in set(files_in(path, ("",))) - set(taken)} - _NO_DATA)
    if others and taken:
        logger.warning("%s: skipped, as of another kind: %s", path, some_names(others))
    return taken


def some_names(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def short_names(paths: Sequence[Path]) -> list[str]:
    """Each file's name, or its whole path where two have the same name."""
    uses = Counter(path.name for path in paths)
    return [path.name if uses[path.name] == 1 else str(path) for path in paths]
