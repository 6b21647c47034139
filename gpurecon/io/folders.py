"""Finding the files of a batch."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from gpurecon.io.atomic import PathLike


def natural_order(path: Path) -> list[str | int]:
    """A sort key under which z2 comes before z10."""
    parts = re.split(r"([0-9]+)", path.name.lower())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def files_in(path: PathLike, suffixes: tuple[str, ...]) -> list[Path]:
    """A folder's entries with these endings, in natural order, hidden ones aside; or the path."""
    if not Path(path).is_dir():
        return [Path(path)]
    found = (f for f in Path(path).iterdir() if f.name.lower().endswith(suffixes))
    return sorted((f for f in found if not f.name.startswith(".")), key=natural_order)


def short_names(paths: Sequence[Path]) -> list[str]:
    """Each file's name, or its whole path where two have the same name."""
    uses = Counter(path.name for path in paths)
    return [path.name if uses[path.name] == 1 else str(path) for path in paths]
