"""The file beside a tracing that keeps the probabilities of its joins, which SWC cannot hold.

It names nodes by their positions, so it still fits when the SWC's rows are sorted or selected.
"""

from __future__ import annotations

import io
import re
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike, whole_file
from gpurecon.io.text import read_text
from gpurecon.structures.joins import Joins
from gpurecon.structures.trees import Trees

JOINS_SUFFIX = ".joins.csv"
FORMAT_VERSION = 1
_TITLE = "# gpurecon joins, format"
_COLUMNS = "z,y,x,other_z,other_y,other_x,probability"
_SAME_POSITION = 1e-3  # both files hold four decimals


def write_joins(forest: Trees, path: PathLike) -> None:
    """Write each join of the forest as the positions of its two nodes, and its probability."""
    joins = forest.joins or Joins.none()
    table = np.column_stack([forest.points[joins.nodes].reshape(-1, 6), joins.probability])
    header = f"{_TITLE} {FORMAT_VERSION}\n{_COLUMNS}"
    with whole_file(path) as draft, draft.open("w", encoding="ascii", newline="\n") as file:
        np.savetxt(file, table, ["%.4f"] * 6 + ["%.9g"], ",", header=header, comments="")


def read_joins(path: PathLike, forest: Trees) -> Joins | None:
    """Return the joins in a file whose nodes the forest has.

    The result is None if there is no such file, or if it belongs to another tracing.
    """
    if not Path(path).is_file() or not len(forest):
        return None
    table = _read_table(path)
    positions = table[:, :6].reshape(-1, 2, 3)
    distance, nodes = KDTree(forest.points).query(positions, distance_upper_bound=_SAME_POSITION)
    is_found = np.isfinite(distance).all(1) & (nodes[:, 0] != nodes[:, 1])
    if len(table) and not is_found.any():
        return None
    return Joins(nodes, table[:, 6])[is_found].distinct()


def _read_table(path: PathLike) -> np.ndarray:
    """Return the file's (m, 7) rows, after checking its version and its values."""
    damaged = InputError(f"{path}: is not as gpurecon wrote it; restore it, or move it away")
    title, columns, rows = [*read_text(path).split("\n", 2), "", ""][:3]
    version = re.match(rf"{_TITLE} (\d+)", title)
    if version and int(version[1]) > FORMAT_VERSION:
        raise InputError(f"{path}: has format {version[1]}; upgrade gpurecon to read it")
    if not version or columns.strip() != _COLUMNS:
        raise damaged
    if not rows.strip():
        return np.zeros((0, 7))
    try:
        table = np.loadtxt(io.StringIO(rows), delimiter=",", usecols=range(7), ndmin=2)
    except ValueError:
        raise damaged from None
    if not np.isfinite(table).all() or ((table[:, 6] < 0) | (table[:, 6] > 1)).any():
        raise damaged
    return table
