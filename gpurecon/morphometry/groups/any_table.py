"""`compare_groups`: from any table of cells, spines or nuclei to a comparison of groups."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike
from gpurecon.morphometry.groups.membership import GroupTable
from gpurecon.morphometry.groups.replicates import compare_cells
from gpurecon.morphometry.groups.result import GroupComparison

__all__ = ["compare_groups"]

_DESIGN_COLUMNS = ("group", "animal", "replicate")  # the result has its own of these names
_NOT_MEASURES = ("neuron", "label", "z", "y", "x", *_DESIGN_COLUMNS)


def compare_groups(
    table: pd.DataFrame,
    groups: pd.DataFrame | PathLike,
    *,
    key: str = "file",
    measures: Sequence[str] | None = None,
) -> GroupComparison:
    """Compare the measures in any table of cells, spines or nuclei between groups.

    The rows are averaged by animal if ``groups`` names animals, and else by ``key``. The means are
    compared by Welch's t-test, or by the paired t-test between groups that have the same animals.

    Parameters
    ----------
    table
        One row for each object, with the column ``key``.
    groups
        A data frame or a CSV file with the columns ``key`` and ``group``, and optionally
        ``animal``.
    key
        The column that names the file or image that each row comes from.
    measures
        The columns to compare. The default is every column of numbers, except labels and positions.

    Returns
    -------
    A `GroupComparison`.

    Examples
    --------
    >>> table = pd.DataFrame({"file": list("abcd"), "length": [1.0, 2.0, 5.0, 6.0]})
    >>> groups = pd.DataFrame({"file": list("abcd"), "group": list("xxyy")})
    >>> compare_groups(table, groups).tests[["difference", "p"]].round(3).values.tolist()
    [[-4.0, 0.03]]
    """
    if key not in table:
        raise InputError(f"the table has no column {key}; add it, or name another as `key`")
    numeric = list(table.select_dtypes(["number", "bool"]))
    if measures is None:
        measures = [name for name in numeric if name not in (key, *_NOT_MEASURES)]
    if wrong := [name for name in measures if name not in numeric]:
        raise InputError(f"the table has no column of numbers named {wrong[0]}; check `measures`")
    if taken := [name for name in measures if name in _DESIGN_COLUMNS]:
        raise InputError(f"a measure cannot be named {taken[0]}; rename the column")
    units = shared_units(table)
    listed = GroupTable.read(groups, key)
    files = table[key].astype(str)
    labels = listed.assign(files.unique().tolist()).loc[files]
    replicate_kind = "animal" if listed.has_animals else key
    comparison = compare_cells(table[list(measures)], labels, replicate_kind, listed.group_names)
    return replace(comparison, units=units)


def shared_units(table: pd.DataFrame) -> str | None:
    """Return the one value in the table's ``units`` column, if it has one. Refuse a mixture."""
    all_units = sorted(set(table["units"].dropna())) if "units" in table else []
    if len(all_units) > 1:
        raise InputError(
            f"results in {' and in '.join(all_units)} cannot share a test; "
            "measure them all in µm, with `voxel_size`"
        )
    return all_units[0] if all_units else None
