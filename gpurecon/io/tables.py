"""CSV tables: read as spreadsheets save them, and written so that text stays text."""

from __future__ import annotations

import csv
import io
import logging
import math
import re
from collections.abc import Iterator, Sequence

import pandas as pd

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike, write_text
from gpurecon.io.text import read_text

__all__ = ["read_table", "write_table"]

logger = logging.getLogger(__name__)

_SEPARATORS = ",;\t| "
_TITLE_ROWS = 30  # that may stand above the column names
_SUMMARY_ROWS = ("total", "sum", "mean", "average")
_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]$")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")


def read_table(
    path: PathLike,
    *,
    numbers: Sequence[str] = (),
    texts: Sequence[str] = (),
    optional_numbers: Sequence[str] = (),
) -> pd.DataFrame:
    """A table that must have the columns ``numbers`` and ``texts``. Other columns come as text.

    Column names come back in lower case, with underscores for blanks and without a unit in
    brackets. The encoding, the separator and the decimal mark are found; title rows above the
    column names and empty rows are passed over. The index is each row's line in the file, and
    ``attrs["column_units"]`` holds the units that the column names stated.

    Parameters
    ----------
    path
        A CSV file.
    numbers, texts
        The columns that it must have.
    optional_numbers
        Columns that are read as numbers if they are there.

    Returns
    -------
    A data frame.
    """
    text, required = read_text(path, words_matter=bool(texts)), [*numbers, *texts]
    separator, headings, first = _find_header(path, text, required)
    names = _names(headings)
    rows = {}
    for line, cells in _rows(path, text, separator):
        if line > first and _names(cells)[: len(names)] != names:
            if _is_comment(
                f"{path}: line {line}", cells, names, names[0] in (*numbers, *optional_numbers)
            ):
                continue
            if cells[0].lower() in _SUMMARY_ROWS:
                raise InputError(f"{path}: line {line}: '{cells[0]}' is no data; remove the row")
            if any(cells[len(names) :]):
                raise InputError(
                    f"{path}: line {line}: has {len(cells)} cells under {len(names)} column names; "
                    "use decimal points, or put quotes around cells with commas"
                )
            rows[line] = [_unguarded(cell) for cell in (cells + [""] * len(names))[: len(names)]]
    table = pd.DataFrame(list(rows.values()), list(rows), names, dtype=object)
    table = table.loc[:, [name != "" for name in names]]
    numeric = [name for name in (*numbers, *optional_numbers) if name in names]
    mark = _decimal_mark([cell for name in numeric for cell in table[name]], separator)
    for name in numeric:
        cells = table[name].items()
        values = [_number(cell, mark, f"{path}: line {line}: {name}") for line, cell in cells]
        table[name] = pd.Series(values, table.index, float)
    table.attrs["column_units"] = dict(zip(names, map(stated_unit, headings), strict=True))
    return table


def has_columns(path: PathLike, names: Sequence[str]) -> bool:
    return any(set(names) <= set(_names(cells)) for _, cells, _ in _top_rows(path, read_text(path)))


def column_name(heading: str) -> str:
    return re.sub(r"[\s-]+", "_", _UNIT.sub("", heading.strip().lstrip("# ")).lower())


def stated_unit(heading: str) -> str | None:
    """What stands in brackets at the end of a column's heading."""
    return match[1] if (match := _UNIT.search(heading.strip())) else None


def _is_comment(where: str, cells: list[str], names: list[str], starts_with_number: bool) -> bool:
    """A row that starts with # is data if it fills the columns, as "#1 mouse" or "#DIV/0!" do."""
    if not cells[0].startswith("#"):
        return False
    if sum(map(bool, cells)) == 1 < len(names) or len(cells) < sum(map(bool, names)):
        return True
    is_struck = re.match(r"#+(\s|$)", cells[0]) or (
        starts_with_number and re.match(r"#[-+.\d]", cells[0])
    )
    if is_struck:
        logger.warning("%s: starts with #, so it is passed over", where)
    return bool(is_struck)


def write_table(path: PathLike, table: pd.DataFrame) -> None:
    """UTF-8 with commas. Text that a spreadsheet would run as a formula gets an apostrophe."""
    texts = [name for name, kind in table.dtypes.items() if kind.kind not in "biuf"]
    guarded = table.assign(**{name: table[name].map(_guarded) for name in texts})
    write_text(path, guarded.to_csv(index=False, float_format="%.8g", lineterminator="\n"))


def _guarded(cell: object) -> object:
    is_risky = isinstance(cell, str) and cell.lstrip("' ").startswith(_FORMULA_SIGNS)
    return f"'{cell}" if is_risky else cell


def _unguarded(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and cell.lstrip("' ").startswith(_FORMULA_SIGNS) else cell


def _rows(path: PathLike, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise InputError(f"{path}: line {reader.line_num}: {error}; check its quotes") from error


def _names(cells: list[str]) -> list[str]:
    return [column_name(cell) for cell in cells]


def _top_rows(path: PathLike, text: str) -> list[tuple[str, list[str], int]]:
    """Each early row's cells and line, under each separator."""
    top = "\n".join(text.split("\n", _TITLE_ROWS)[:_TITLE_ROWS])
    rows = [(mark, cells, line) for mark in _SEPARATORS for line, cells in _rows(path, top, mark)]
    # Blanks separate only where nothing else does, or "Position X, Y" would have a column x.
    return [row for row in rows if row[0] != " " or not re.search("[,;\t|]", "".join(row[1]))]


def _find_header(path: PathLike, text: str, required: list[str]) -> tuple[str, list[str], int]:
    """The separator under which an early row holds all the required names, that row, its line."""
    found = _top_rows(path, text)
    for separator, cells, line in found:
        names = _names(cells)
        if set(required) <= set(names):
            repeated = [name for name in names if name and names.count(name) > 1]
            if repeated:
                raise InputError(f"{path}: line {line}: has '{repeated[0]}' twice; keep one")
            return separator, cells, line
    nearest = max(
        (set(_names(cells)) for _, cells, _ in found),
        key=lambda names: len(names & set(required)),
        default=set(),
    )
    missing = ", ".join(name for name in required if name not in nearest)
    raise InputError(f"{path}: has no column {missing}; name the columns in the first row")


def _decimal_mark(cells: list[str], separator: str) -> str | None:
    """The last mark in a number is its decimal mark, unless it could only group thousands."""
    marks = {
        max(",.", key=cell.rfind)
        for cell in cells
        if re.search("[,.]", cell) and not _GROUPED.fullmatch(cell.replace(".", ","))
    }
    if len(marks) == 1:
        return marks.pop()
    if not marks and not any("," in cell for cell in cells):
        return "."
    return "," if not marks and separator == ";" else None


def _number(cell: str, mark: str | None, where: str) -> float:
    plain = re.sub("[ '\u2019]", "", cell)
    if mark is None and "," in plain:
        raise InputError(f"{where} is '{cell}', whose comma is ambiguous; use decimal points only")
    grouping = "." if mark == "," else ","
    try:
        value = float(plain.replace(grouping, "").replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{where} must be a number, not '{cell}'; mend the row")
    return value
