"""Parsing SWC: one row a node, as id, type, x, y, z, radius and parent."""

from __future__ import annotations

import json
import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike
from gpurecon.io.text import read_text
from gpurecon.io.tracings.conventions import with_usual_types
from gpurecon.io.tracings.rows import forest_of_rows
from gpurecon.io.tracings.swc_output import COLUMNS, PROVENANCE_PREFIX
from gpurecon.structures.forest import Forest

logger = logging.getLogger(__name__)

_OFFSET = re.compile(r"^#\s*OFFSET[\s:]+(.*)$", re.MULTILINE)  # MouseLight's: x, y, z
_UNKNOWN = ("na", "n/a", "nan", "null", "none")  # as a radius
_HEADER = re.compile(r"^# gpurecon (\{.*\})\s*$", re.MULTILINE)
_PROVENANCE = re.compile(rf"^{PROVENANCE_PREFIX}(.*)$", re.MULTILINE)


def parse_swc(path: PathLike) -> Forest:
    """Read a file that holds SWC."""
    text = read_text(path)
    lines = text.split("\n")
    table = _read_plain(lines)
    if table is None:
        table = np.array([row for _, row in _parse_rows(path, lines)]).reshape(-1, 7)

    def fault(row: int, cause: str) -> InputError:
        """Return an error with the row's line number, which takes a second pass to find."""
        line = next(n for i, (n, _) in enumerate(_parse_rows(path, lines)) if i == row)
        return InputError(f"{path}: line {line}: {cause}")

    forest = forest_of_rows(table, fault)
    forest = replace(forest, points=forest.points + _offset(path, text))
    version, attributes = _read_header(path, text)
    if version is None:
        return with_usual_types(forest, path)
    if version >= 2:
        forest.radii[forest.radii == 0] = np.nan
    return replace(forest, **attributes)


def _offset(path: PathLike, text: str) -> np.ndarray:
    """Return the (z, y, x) of the file's OFFSET comment, or zeros."""
    match = _OFFSET.search(text, 0, 1 << 20)
    if match is None:
        return np.zeros(3)
    try:
        x, y, z = (float(cell.replace(",", ".")) for cell in _split(match[1]))
    except ValueError:
        x = y = z = np.nan
    if not np.isfinite([x, y, z]).all():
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


def _read_header(path: PathLike, text: str) -> tuple[int | None, dict[str, Any]]:
    """Return the format version in gpurecon's header, and the attributes of a `Forest` in it.

    A file without that header gives None and no attributes.
    """
    match = _HEADER.search(text, 0, 1 << 20)
    if match is None:
        return None, {}
    try:
        header = json.loads(match[1])
        units, size = header["units"], header["voxel_size_zyx_um"]
        origin = header.get("origin_zyx_um")
        return int(header.get("format_version", 1)), {
            "units": {"um": "um", "voxel": "voxel", None: None}[units],
            "voxel_size": size and (float(size[0]), float(size[1]), float(size[2])),
            "origin": origin and (float(origin[0]), float(origin[1]), float(origin[2])),
            "provenance": dict(header.get("provenance") or _read_provenance(path, text)),
        }
    except (ValueError, KeyError, TypeError, IndexError, OverflowError, RecursionError):
        logger.warning("%s: its gpurecon header is damaged, so its units are unknown", path)
        return None, {}


def _read_provenance(path: PathLike, text: str) -> dict[str, Any]:
    """Return the JSON that is spread over the header's provenance lines."""
    try:
        return dict(json.loads("".join(_PROVENANCE.findall(text, 0, 1 << 20)) or "{}"))
    except (ValueError, TypeError, RecursionError):
        logger.warning("%s: the provenance in its header is damaged, and is ignored", path)
        return {}
