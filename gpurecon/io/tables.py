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
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]$")  # in brackets, at the end of a heading
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")  # a whole number with commas between thousands


def read_table(
    path: PathLike,
    *,
    numbers: Sequence[str] = (),
    texts: Sequence[str] = (),
    optional_numbers: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a table that must have the columns ``numbers`` and ``texts``. Others come as text.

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
    text = read_text(path, words_matter=bool(texts))
    separator, headings, header_line = _find_header(path, text, [*numbers, *texts])
    names = _names(headings)
    starts_with_number = names[0] in (*numbers, *optional_numbers)
    rows = {}
    for line, cells in _rows(path, text, separator):
        where = f"{path}: line {line}"
        if line <= header_line or _names(cells)[: len(names)] == names:  # a header may repeat
            continue
        if _is_comment(where, cells, names, starts_with_number):
            continue
        if cells[0].lower() in _SUMMARY_ROWS and names[0] != "acronym":  # SUM is a brain region
            raise InputError(f"{where}: '{cells[0]}' is no data; remove the row")
        if any(cells[len(names) :]):
            raise InputError(
                f"{where}: has {len(cells)} cells under {len(names)} column names; "
                "use decimal points, or put quotes around cells with commas"
            )
        padded = (cells + [""] * len(names))[: len(names)]
        rows[line] = [_unescape_formula(cell) for cell in padded]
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
    """Return whether one of a file's first rows holds all these column names."""
    return any(set(names) <= set(_names(cells)) for _, cells, _ in _top_rows(path, read_text(path)))


def column_name(heading: str) -> str:
    """Return a heading in lower case, without its unit, and with underscores between words."""
    return re.sub(r"[\s-]+", "_", _UNIT.sub("", heading.strip().lstrip("# ")).lower())


def stated_unit(heading: str) -> str | None:
    """Return what stands in brackets at the end of a column's heading."""
    return match[1] if (match := _UNIT.search(heading.strip())) else None


def _is_comment(where: str, cells: list[str], names: list[str], starts_with_number: bool) -> bool:
    """Return whether a row is a comment.

    A row that starts with # is still data if it fills the columns, as "#1 mouse" or "#DIV/0!" may.
    """
    if not cells[0].startswith("#"):
        return False
    if sum(map(bool, cells)) == 1 < len(names) or len(cells) < sum(map(bool, names)):
        return True
    is_before_blank = re.match(r"#+(\s|$)", cells[0])
    is_before_number = starts_with_number and re.match(r"#[-+.\d]", cells[0])
    is_commented_out = is_before_blank or is_before_number
    if is_commented_out:
        logger.warning("%s: starts with #, so it is passed over", where)
    return bool(is_commented_out)


def write_table(path: PathLike, table: pd.DataFrame) -> None:
    """Write a CSV file in UTF-8. Text that a spreadsheet would run gets a leading apostrophe."""
    texts = [name for name, kind in table.dtypes.items() if kind.kind not in "biuf"]
    escaped = table.assign(**{name: table[name].map(_escape_formula) for name in texts})
    write_text(path, escaped.to_csv(index=False, float_format="%.8g", lineterminator="\n"))


def _escape_formula(cell: object) -> object:
    is_risky = isinstance(cell, str) and cell.lstrip("' ").startswith(_FORMULA_SIGNS)
    return f"'{cell}" if is_risky else cell


def _unescape_formula(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and cell.lstrip("' ").startswith(_FORMULA_SIGNS) else cell


def _rows(path: PathLike, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the stripped cells of each row that is not empty."""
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
    """Return the separator, cells and line of each early row, as split by each separator."""
    top = "\n".join(text.split("\n", _TITLE_ROWS + 1)[: _TITLE_ROWS + 1])
    rows = [(mark, cells, line) for mark in _SEPARATORS for line, cells in _rows(path, top, mark)]
    # Blanks separate only where nothing else does, or "Position X, Y" would have a column x.
    return [row for row in rows if row[0] != " " or not re.search("[,;\t|]", "".join(row[1]))]


def _find_header(path: PathLike, text: str, required: list[str]) -> tuple[str, list[str], int]:
    """Return the separator, cells and line of an early row that holds all the required names."""
    candidates = _top_rows(path, text)
    for separator, cells, line in candidates:
        names = _names(cells)
        if set(required) <= set(names):
            repeated = [name for name in names if name and names.count(name) > 1]
            if repeated:
                raise InputError(f"{path}: line {line}: has '{repeated[0]}' twice; keep one")
            return separator, cells, line
    nearest = max(
        (set(_names(cells)) for _, cells, _ in candidates),
        key=lambda names: len(names & set(required)),
        default=set(),
    )
    missing = ", ".join(name for name in required if name not in nearest)
    raise InputError(f"{path}: has no column {missing}; name the columns in the first row")


def _decimal_mark(cells: list[str], separator: str) -> str | None:
    """Return the decimal mark of these cells, or None if it is ambiguous.

    The last point or comma in a number is its decimal mark, unless it might group thousands.
    """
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
    """Parse a finite number with this decimal ``mark``. An error begins with ``where``."""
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
