"""Reading SWC: one row a node, as id, type, x, y, z, radius and parent."""

from __future__ import annotations

import json
import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.graphs.traversal import orient, parent_edges
from gpurecon.io.atomic import PathLike
from gpurecon.io.text import read_text
from gpurecon.io.tracings.foreign import read_neurolucida, read_snt
from gpurecon.io.tracings.swc_output import COLUMNS
from gpurecon.structures.forest import Forest

__all__ = ["read_swc"]

logger = logging.getLogger(__name__)

SWC_SUFFIXES = (".swc", ".eswc", ".swc.txt")
_FOREIGN = {".asc": read_neurolucida, ".traces": read_snt}
TRACING_SUFFIXES = (*SWC_SUFFIXES, *_FOREIGN)
_OFFSET = re.compile(r"^#\s*OFFSET[\s:]+(.*)$", re.MULTILINE)  # MouseLight's: x, y, z
_UNKNOWN = ("na", "n/a", "nan", "null", "none")  # as a radius
_HEADER = re.compile(r"^# gpurecon (\{.*\})\s*$", re.MULTILINE)


def read_swc(path: PathLike) -> Forest:
    """Read an SWC file of any common dialect, keeping the order of its rows.

    Rows may come in any order, and be split by blanks, tabs, commas or semicolons, with decimal
    points or commas. Further columns are ignored. Units are known only for files that gpurecon
    wrote. A broken row, a repeated id, a missing parent or a cycle raises `InputError` with its
    line. An ``# OFFSET`` is added to the points, and a negative or missing radius becomes NaN.

    Parameters
    ----------
    path
        Also Neurolucida's ``.asc``, or SNT's ``.traces``.

    Returns
    -------
    A `Forest`.
    """
    if foreign := _FOREIGN.get(Path(path).suffix.lower()):
        return foreign(Path(path))
    text = read_text(path)
    lines = text.split("\n")
    table = _read_plain(lines)
    if table is None:
        table = np.array([row for _, row in _parse_rows(path, lines)]).reshape(-1, 7)

    def fault(row: int, cause: str) -> InputError:
        """Return an error with the row's line number, which takes a second pass to find."""
        line = next(n for i, (n, _) in enumerate(_parse_rows(path, lines)) if i == row)
        return InputError(f"{path}: line {line}: {cause}")

    radii = np.where(table[:, 5] >= 0, table[:, 5], np.nan)
    table[np.isnan(radii), 5] = 0  # an unknown radius is no fault
    integers = table[:, [0, 1, 6]]  # id, type and parent
    is_inexact = (integers != integers.round()) | (abs(integers) > 2**53)
    broken = ~np.isfinite(table).all(1) | is_inexact.any(1)
    if broken.any():
        cause = "id, type and parent must be whole numbers, and the rest finite; mend the row"
        raise fault(int(broken.argmax()), cause)
    ids, types, parent_ids = integers.astype(np.int64).T
    order = np.argsort(ids, kind="stable")
    repeated = order[1:][np.diff(ids[order]) == 0]
    if len(repeated):
        raise fault(repeated.min(), f"id {ids[repeated.min()]} is used twice; renumber the nodes")
    # Look up the row of each parent's id. Where no node has the id 0, that also marks a root.
    parent = order[np.minimum(np.searchsorted(ids[order], parent_ids), len(ids) - 1)]
    parent[(ids[parent] != parent_ids) | (parent_ids < 0)] = -1
    orphans = np.flatnonzero((parent < 0) & (parent_ids > 0))
    if len(orphans):
        cause = f"parent {parent_ids[orphans[0]]} is not in the file; use -1 for a root"
        raise fault(orphans[0], cause)
    if (row := _row_on_cycle(parent)) is not None:
        raise fault(row, f"node {ids[row]} is its own ancestor; break the cycle with parent -1")
    points = table[:, 4:1:-1] + _offset(path, text)  # as z, y, x
    forest = Forest(points, parent, radii, types)
    return replace(forest, **_read_header(path, text))


def _offset(path: PathLike, text: str) -> np.ndarray:
    """Return the (z, y, x) of the file's OFFSET comment, or zeros."""
    match = _OFFSET.search(text, 0, 1 << 20)
    if match is None:
        return np.zeros(3)
    try:
        x, y, z = (float(cell.replace(",", ".")) for cell in _split(match[1]))
    except ValueError:
        logger.warning("%s: its OFFSET line does not hold three numbers, and is ignored", path)
        return np.zeros(3)
    return np.array([z, y, x])


def _read_plain(lines: list[str]) -> np.ndarray | None:
    """Return the (n, 7) rows of an ordinary file quickly, or None for any other dialect."""
    if not any(line.strip()[:1] not in ("", "#") for line in lines):
        return np.zeros((0, 7))
    try:
        return np.loadtxt(lines, usecols=range(7), ndmin=2)
    except ValueError:
        return None


def _parse_rows(path: PathLike, lines: list[str]) -> Iterator[tuple[int, list[float]]]:
    """Yield each row's line number and seven values. Titles above the first row are skipped."""
    row_count = 0
    first_title_line = 0
    for number, line in enumerate(lines, 1):
        cells = _split(line.partition("#")[0].replace('"', " "))
        if not cells:
            continue
        if not row_count and sum(cell[0] in "+-.0123456789" for cell in cells) <= len(cells) // 2:
            first_title_line = first_title_line or number
            continue
        try:
            if len(cells) < 7:
                raise ValueError
            cells[5] = "nan" if cells[5].lower() in _UNKNOWN else cells[5]
            yield number, [float(cell.replace(",", ".")) for cell in cells[:7]]
        except ValueError:
            raise InputError(
                f"{path}: line {number}: expected 7 numbers ({COLUMNS}), "
                f"not {line.strip()[:60]!r}; mend or remove the row"
            ) from None
        row_count += 1
    if first_title_line and not row_count:
        raise InputError(f"{path}: line {first_title_line}: not SWC; expected rows of {COLUMNS}")


def _split(line: str) -> list[str]:
    """Split a line into cells. Commas separate them only where blanks and semicolons do not."""
    cells = line.replace(";", " ").split()
    if cells and ("," in cells or cells[0].endswith(",") or cells[0].count(",") > 1):
        return " ".join(cells).replace(",", " ").split()
    return cells


def _row_on_cycle(parent: np.ndarray) -> int | None:
    """Return a row that is its own ancestor, or None if there is none."""
    if (parent < np.arange(len(parent))).all():
        return None
    reached = np.zeros(len(parent), bool)
    reached[orient(len(parent), parent_edges(parent), np.flatnonzero(parent < 0))[1]] = True
    if reached.all():
        return None
    row, seen = int(reached.argmin()), set()
    while row not in seen:
        seen.add(row)
        row = int(parent[row])
    return row


def _read_header(path: PathLike, text: str) -> dict[str, Any]:
    """Return the attributes of a `Forest` that gpurecon's header holds, if the file has one."""
    match = _HEADER.search(text, 0, 1 << 20)
    if match is None:
        return {}
    try:
        header = json.loads(match[1])
        units, size = header["units"], header["voxel_size_zyx_um"]
        origin = header.get("origin_zyx_um")
        return {
            "units": {"um": "um", "voxel": "voxel", None: None}[units],
            "voxel_size": size and (float(size[0]), float(size[1]), float(size[2])),
            "origin": origin and (float(origin[0]), float(origin[1]), float(origin[2])),
            "provenance": dict(header["provenance"]),
        }
    except (ValueError, KeyError, TypeError, IndexError):
        logger.warning("%s: its gpurecon header is damaged, so its units are unknown", path)
        return {}
