"""Comparing the measures of cells between groups, with the animal as the unit of replication.

Cells of one animal are alike, so a test that counts each as independent finds effects that are
not there. The cells are therefore averaged by animal, and those means are tested.
"""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike
from gpurecon.io.folders import some_names
from gpurecon.io.output_folder import OutputFolder
from gpurecon.morphometry.group_table import GroupTable
from gpurecon.morphometry.significance import curve_test, holm, t_test
from gpurecon.runtime.provenance import provenance

__all__ = ["GroupComparison", "compare_groups"]

logger = logging.getLogger(__name__)

SHOLL_CURVE = "sholl_curve"  # the `measure` of the test of whole curves
_NOT_MEASURES = ("neuron", "label", "z", "y", "x", "group", "animal")
_TEST_COLUMNS = [
    *("measure", "first", "second", "unit", "n_first", "n_second", "mean_first", "mean_second"),
    *("t", "p", "dropped_first", "dropped_second", "p_holm", "test", "df"),
    *("difference", "ci_low", "ci_high", "hedges_g"),
    *("cells_first", "cells_second", "animals_first", "animals_second"),
]


@dataclass(frozen=True)
class GroupComparison:
    """The tests between each two groups, and the values behind them.

    Attributes
    ----------
    tests
        One row for each measure and pair of groups.
    cells
        One row for each row that was given: its ``group``, its ``animal``, the ``replicate`` that
        it was averaged into, and its measures.
    means
        One row for each ``group`` and ``replicate``, with the means that were tested.
    unit
        What a replicate is, such as "animal".
    units
        The unit of length, if it is known.
    sholl_cells
        The crossings of each row of ``cells``, with one column a radius.
    sholl_groups, sholl_tests
        Each group's mean Sholl curve, and the tests at each radius.
    """

    tests: pd.DataFrame
    cells: pd.DataFrame
    means: pd.DataFrame
    unit: str
    units: str | None = None
    sholl_cells: pd.DataFrame | None = None
    sholl_groups: pd.DataFrame = field(default_factory=pd.DataFrame)
    sholl_tests: pd.DataFrame = field(default_factory=pd.DataFrame)

    def _repr_html_(self) -> str:
        from gpurecon.plots.report import notebook_html  # matplotlib is slow to import

        return notebook_html(*self.report_sections().values())

    def describe(self) -> str:
        """Return a few sentences that say what was tested and how, as a paper's methods would."""
        sizes = []
        for group, cells in self.cells.groupby("group", sort=False):
            count = cells["replicate"].nunique()
            averaged = f", {count} {self.unit}{'s' * (count != 1)}" if self._is_averaged else ""
            sizes.append(f"{group} (n = {len(cells)}{averaged})")
        tested = f"the mean of each {self.unit}" if self._is_averaged else f"each {self.unit}"
        names = " and ".join(dict.fromkeys(self.tests["test"])) or "none"
        return (
            f"Groups: {', '.join(sizes)}. The unit of replication is the {self.unit}: "
            f"{tested} counts once. Two-sided tests: {names}. Differences are first minus second, "
            f"with 95% confidence intervals. p_holm is corrected for {self.tests['p'].count()} "
            "tests by Holm's method."
        )

    @property
    def _is_averaged(self) -> bool:
        return self.unit == "animal" or len(self.means) < len(self.cells)

    def figure_files(self) -> dict[str, Any]:
        """Return the name of each SVG file, and a function that draws it and writes a path."""
        from gpurecon.plots import groups as plots  # matplotlib is slow to import

        names = plots.measures_of(self.tests, self.cells)
        drawings = {"groups.svg": partial(plots.plot_comparison, self)} if names else {}
        if self.sholl_cells is not None:
            drawings["sholl_groups.svg"] = partial(plots.plot_sholl_groups, self)
        for name, stem in zip(names, plots.file_stems(names), strict=True):
            drawings[f"figures/{stem}.svg"] = partial(plots.plot_comparison, self, [name])
        return {name: partial(plots.save_svg, draw) for name, draw in drawings.items()}

    def files(self) -> dict[str, Any]:
        """Return the tables and figures under their file names, for an `OutputFolder`."""
        tables = {"tests.csv": self.tests, "group_means.csv": self.means}
        if self.sholl_cells is not None:
            tables |= {"sholl_groups.csv": self.sholl_groups, "sholl_tests.csv": self.sholl_tests}
        return tables | self.figure_files()

    def report_sections(self) -> dict[str, Any]:
        """Return the description, the tests and the figures under their headings in a report."""
        from gpurecon.plots import groups as plots

        sections = {"Groups": self.describe(), "Tests": self.tests}
        if self.sholl_cells is not None:
            sections["Sholl curves by group"] = plots.plot_sholl_groups(self)
        if plots.measures_of(self.tests, self.cells):
            sections["Measures by group"] = plots.plot_comparison(self)
        return sections

    def save(self, folder: PathLike) -> None:
        """Write ``tests.csv``, ``group_means.csv``, the figures as SVG, and a report."""
        output = OutputFolder(folder, "groups")
        output.save(self.files(), "Groups", self.report_sections(), provenance([]))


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
    units = shared_units(table)
    listed = GroupTable.read(groups, key)
    files = table[key].astype(str)
    labels = listed.assign(files.unique().tolist()).loc[files]
    unit = "animal" if listed.has_animals else key
    comparison = compare_cells(table[list(measures)], labels, unit, listed.group_names)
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


def compare_cells(
    values: pd.DataFrame,
    labels: pd.DataFrame,
    unit: str,
    order: Sequence[str],
    *,
    sholl: pd.DataFrame | None = None,
) -> GroupComparison:
    """Average the cells by replicate, and test each measure between each two groups.

    ``values`` has one row a cell and one column a measure, and ``sholl`` has the same rows and one
    column a radius. ``labels`` has those rows' ``group`` and ``animal``. Its index names their
    replicates, unless the ``unit`` is "animal". The groups are paired in the given ``order``.
    """
    if unit == "animal" and (unnamed := labels.index[labels["animal"] == ""].tolist()):
        raise InputError(f"{unnamed[0]}: has no animal; give one for each in the table of groups")
    replicate = labels["animal"] if unit == "animal" else labels.index
    design = labels.assign(replicate=np.asarray(replicate)).reset_index(drop=True)
    rows = np.argsort([order.index(group) for group in design["group"]], kind="stable")
    design = design.iloc[rows].reset_index(drop=True)
    values = values.iloc[rows].reset_index(drop=True).astype(float)
    values = values.where(np.isfinite(values))

    pairs = list(_pairs(design, unit))
    means = _replicate_means(values, design)
    tests = [row for name in values for row in _test(name, values[name], means[name], pairs)]
    sholl_tables: dict[str, Any] = {}
    if sholl is not None:
        sholl = sholl.iloc[rows].reset_index(drop=True)
        curves = _replicate_means(sholl, design)
        tests += [_test_curves(curves, pair) for pair in pairs]
        at_radii = [row for r in sholl for row in _test(r, sholl[r], curves[r], pairs)]
        sholl_tables = {
            "sholl_cells": sholl,
            "sholl_groups": _mean_curves(curves, unit),
            "sholl_tests": _corrected(at_radii, unit).rename(columns={"measure": "radius"}),
        }
    cells = pd.concat([design, values], axis=1)
    return GroupComparison(
        _corrected(tests, unit), cells, means.reset_index(), unit, **sholl_tables
    )


@dataclass(frozen=True)
class _Pair:
    """Two groups: their names, the ``animal`` of each of their cells, and how they are tested."""

    names: tuple[str, str]
    animals: tuple[pd.Series, pd.Series]
    is_paired: bool

    def samples(self, means: Any) -> list[np.ndarray]:
        """Return both groups' known means. If paired, only animals known in both are kept."""
        first, second = (means.loc[name].dropna() for name in self.names)
        if self.is_paired:
            first, second = first.align(second, join="inner", axis=0)
        return [first.to_numpy(), second.to_numpy()]

    def counts(self, samples: list[np.ndarray], is_known: np.ndarray | None) -> dict[str, Any]:
        """Return the columns that name the groups, and count their replicates, cells and animals.

        ``is_known`` says which of all cells have the measure; None means that all do.
        """
        columns: dict[str, Any] = {}
        sides = zip(("first", "second"), self.names, self.animals, samples, strict=True)
        for side, name, animals, sample in sides:
            known = animals if is_known is None else animals[is_known[animals.index]]
            columns |= {
                side: name,
                f"n_{side}": len(sample),
                f"cells_{side}": len(known),
                f"dropped_{side}": len(animals) - len(known),
                f"animals_{side}": len(set(known) - {""}) if any(animals) else np.nan,
            }
        return columns


def _pairs(design: pd.DataFrame, unit: str) -> Iterator[_Pair]:
    """Yield each two groups, with a warning where they cannot be tested or share animals."""
    groups = dict(list(design.groupby("group", sort=False)))
    if len(groups) == 1:
        logger.warning("all are in the group %s, so nothing is tested", *groups)
    for name, cells in groups.items():
        if len(groups) > 1 and cells["replicate"].nunique() < 2:
            logger.warning("group %s: has only one %s, and a test needs two", name, unit)
    for first, second in itertools.combinations(groups, 2):
        animals = groups[first]["animal"], groups[second]["animal"]
        shared = sorted(set(animals[0]) & set(animals[1])) if unit == "animal" else []
        is_paired = len(shared) == len({*animals[0], *animals[1]})
        if shared:
            logger.warning(
                "groups %s and %s: both have the animals %s, %s; "
                "if these are different animals, give them different names",
                first,
                second,
                some_names(shared),
                "so the tests are paired" if is_paired else "but not all, so no test is paired",
            )
        yield _Pair((first, second), animals, is_paired)


def _replicate_means(values: pd.DataFrame, design: pd.DataFrame) -> pd.DataFrame:
    """Return the mean of each column for each group and replicate, which form the index."""
    return values.groupby([design["group"], design["replicate"]], sort=False).mean()


def _test(
    measure: Any, values: pd.Series, means: pd.Series, pairs: list[_Pair]
) -> Iterator[dict[str, Any]]:
    """Yield a row of the tests for each pair of groups in which any cell has the measure."""
    for pair in pairs:
        first, second = samples = pair.samples(means)
        if len(first) or len(second):
            yield {
                "measure": measure,
                "test": "paired t-test" if pair.is_paired else "Welch's t-test",
                "mean_first": first.mean() if len(first) else np.nan,
                "mean_second": second.mean() if len(second) else np.nan,
                **pair.counts(samples, values.notna().to_numpy()),
                **t_test(first, second, paired=pair.is_paired)._asdict(),
            }


def _test_curves(curves: pd.DataFrame, pair: _Pair) -> dict[str, Any]:
    """Return the row of the tests that compares two groups' whole Sholl curves."""
    first, second = samples = pair.samples(curves)
    return {
        "measure": SHOLL_CURVE,
        "test": "repeated-measures F-test with sphericity correction",
        "p": curve_test(first, second, paired=pair.is_paired),
        **pair.counts(samples, None),
    }


def _corrected(rows: list[dict[str, Any]], unit: str) -> pd.DataFrame:
    """Return the rows as a table of tests, corrected for their number."""
    tests = pd.DataFrame(rows, columns=_TEST_COLUMNS)
    return tests.assign(unit=unit, p_holm=holm(tests["p"].to_numpy(float)))


def _mean_curves(curves: pd.DataFrame, unit: str) -> pd.DataFrame:
    """Return each group's mean and standard error over its replicates, at each radius."""
    tables = [
        pd.DataFrame(
            {
                "group": group,
                "radius": curves.columns.to_numpy(float),
                "mean": members.mean().to_numpy(),
                "sem": members.sem().to_numpy(),
                "n": len(members),
                "unit": unit,
            }
        )
        for group, members in curves.groupby("group", sort=False)
    ]
    return pd.concat(tables, ignore_index=True)
