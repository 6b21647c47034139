"""How many values of a table of spines are missing or only bounds, and why."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from gpurecon.spines.shapes.columns import CHORDS, CLASSIC, IN_PLANE, PROPORTIONS

Reasons = list[tuple[np.ndarray | bool, str]]  # a value gets the first reason whose mask holds

_NEED_3D = ("file", "class", *CLASSIC, *PROPORTIONS, "head_volume", "intensity_volume", CHORDS[0])
_SATURATED = "the head, or the shaft at its edge, is saturated"
_CUT_OFF = "the head reaches beyond what was imaged"
_TOO_FAINT = "the head is no brighter than the light that its shaft casts there"
_NO_SHAFT = "the shaft does not stand out from the background in this channel"


def missing_values(table: pd.DataFrame, *, is_image: bool, is_plane: bool) -> list[str]:
    """Return a line for each column and reason, with the number of spines that it concerns."""
    lines: list[str] = []
    if not len(table):
        return lines
    never = [name for name in _NEED_3D if is_plane and name not in IN_PLANE]
    if is_plane:
        shown = ", ".join(map(_heading, never))
        lines.append(f"Missing for all spines, as they need a stack and this is a plane: {shown}.")
    if not is_image:
        never = ["head_volume", "neck_resolved", "head_resolved"]
        lines.append(f"Missing for all spines, as they need an image: {', '.join(never)}.")
    never += [*CHORDS[1:], *["intensity_area"] * (not is_plane)]

    for name in (name for name in table if name not in never):
        is_missing = (table[name].isna() | table[name].isin([""])).to_numpy()
        lines += _lines(f"{_heading(name)} is missing", is_missing, _reasons(table, name))
    size = "intensity_area" if is_plane else "intensity_volume"
    if size in table:
        reasons = _bound_reasons(table)
        is_bound = table[size].notna().to_numpy() & (reasons[0][0] | reasons[1][0])
        lines += _lines(f"{size} is only a lower bound", is_bound, reasons)
    for name in map(str, table):
        if match := re.fullmatch(r"(head|shaft)_saturated_(\d+)", name):
            statement = f"{match[1]}_intensity_{match[2]} is only a lower bound"
            lines += _lines(statement, _is(table, name), [(True, f"the {match[1]} is saturated")])
    return lines


def _lines(statement: str, concerned: np.ndarray, reasons: Reasons) -> Iterator[str]:
    """Yield a line for each reason that is the first to hold for any of the concerned spines."""
    for holds, reason in reasons:
        if count := np.count_nonzero(concerned & holds):
            yield f"{statement} for {count} of {len(concerned)} spines: {reason}."
        concerned = concerned & ~np.asarray(holds)


def _reasons(table: pd.DataFrame, name: str) -> Reasons:
    """Return why a value of that column can be missing."""
    if name == "neck_width":
        return [(True, "the image does not show the neck")]
    # The flags of a size are missing only if no tube was fitted.
    has_no_fit = table["size_saturated"].isna().to_numpy() if "size_saturated" in table else False
    unfitted: Reasons = [(has_no_fit, "too little shaft was found to measure the blur and the dye")]
    stem, _, channel = str(name).rpartition("_")
    if name == "class":
        return [*unfitted, (True, "the head is no wider than the blur, which hides its shape")]
    if name == CHORDS[0]:
        return [(True, "the head is not resolved; --all-chords measures them all the same")]
    if name == "head_volume":
        return [*unfitted, *_bound_reasons(table), (True, _TOO_FAINT)]
    if name in ("intensity_volume", "intensity_area"):
        return [*unfitted, (True, _TOO_FAINT)]
    if stem == "head_to_shaft":
        both = _is(table, f"head_saturated_{channel}") & _is(table, f"shaft_saturated_{channel}")
        return [*unfitted, (both, "both head and shaft are saturated"), (True, _NO_SHAFT)]
    if stem == "enrichment":
        has_no_ratio = table.reindex(columns=[f"head_to_shaft_{channel}"]).isna().to_numpy()[:, 0]
        is_saturated = _is(table, f"shaft_saturated_{channel}")
        return [
            *unfitted,
            (has_no_ratio & ~is_saturated, _NO_SHAFT),
            (True, "head or shaft is wholly saturated, or the shaft's light hides the head"),
        ]
    return [*unfitted, (True, "nothing was imaged there, or the mesh does not define it")]


def _bound_reasons(table: pd.DataFrame) -> Reasons:
    return [(_is(table, "size_saturated"), _SATURATED), (_is(table, "size_cut_off"), _CUT_OFF)]


def _is(table: pd.DataFrame, flag: str) -> np.ndarray:
    """Return a column of flags as a mask, which is false where the flag is missing."""
    return table[flag].isin([True]).to_numpy(bool) if flag in table else np.zeros(len(table), bool)


def _heading(name: str) -> str:
    return f"{CHORDS[0]} to {CHORDS[-1]}" if name == CHORDS[0] else name
