"""Averaging cells by their unit of replication, and testing each two groups.

Cells of one animal are alike, so a test that counts each as independent finds effects that are
not there. The cells are therefore averaged by animal, and those means are tested.
"""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.errors import InputError
from gpurecon.io.folders import some_names
from gpurecon.morphometry.groups.result import GroupComparison
from gpurecon.morphometry.groups.significance import curve_test, holm, t_test

logger = logging.getLogger(__name__)

SHOLL_CURVE = "sholl_curve"  # the `measure` of the test of whole curves
_TEST_COLUMNS = [
    *("measure", "first", "second", "unit", "n_first", "n_second", "mean_first", "mean_second"),
    *("t", "p", "dropped_first", "dropped_second", "p_holm", "test", "df"),
    *("difference", "ci_low", "ci_high", "hedges_g"),
    *("cells_first", "cells_second", "animals_first", "animals_second"),
]


def compare_cells(
    values: pd.DataFrame,
    labels: pd.DataFrame,
    replicate_kind: str,
    order: Sequence[str],
    *,
    sholl: pd.DataFrame | None = None,
) -> GroupComparison:
    """Average the cells by replicate, and test each measure between each two groups.

    ``values`` has one row a cell and one column a measure, and ``sholl`` has the same rows and one
    column a radius. ``labels`` has those rows' ``group`` and ``animal``. Its index names their
    replicates, unless ``replicate_kind`` is "animal". The groups are paired in the given ``order``.
    """
    if replicate_kind == "animal" and (unnamed := labels.index[labels["animal"] == ""].tolist()):
        raise InputError(f"{unnamed[0]}: has no animal; give one for each in the table of groups")
    replicate = labels["animal"] if replicate_kind == "animal" else labels.index
    design = labels.assign(replicate=np.asarray(replicate)).reset_index(drop=True)
    rows = np.argsort([order.index(group) for group in design["group"]], kind="stable")
    design = design.iloc[rows].reset_index(drop=True)
    values = values.iloc[rows].reset_index(drop=True).astype(float)
    values = values.where(np.isfinite(values))

    pairs = list(_pairs(design, replicate_kind))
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
            "sholl_groups": _mean_curves(curves, replicate_kind),
            "sholl_tests": _corrected(at_radii, replicate_kind).rename(
                columns={"measure": "radius"}
            ),
        }
    cells = pd.concat([design, values], axis=1)
    return GroupComparison(
        _corrected(tests, replicate_kind),
        cells,
        means.reset_index(),
        replicate_kind,
        **sholl_tables,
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

        ``is_known`` says which of all cells have the measure; None means that all do. A paired
        test also drops the cells of an animal that has the measure in only one group.
        """
        columns: dict[str, Any] = {}
        used = [a if is_known is None else a[is_known[a.index]] for a in self.animals]
        if self.is_paired:
            used = [own[own.isin(other)] for own, other in (used, used[::-1])]
        sides = zip(("first", "second"), self.names, self.animals, used, samples, strict=True)
        for side, name, animals, known, sample in sides:
            columns |= {
                side: name,
                f"n_{side}": len(sample),
                f"cells_{side}": len(known),
                f"dropped_{side}": len(animals) - len(known),
                f"animals_{side}": len(set(known) - {""}) if any(animals) else np.nan,
            }
        return columns


def _pairs(design: pd.DataFrame, replicate_kind: str) -> Iterator[_Pair]:
    """Yield each two groups, with a warning where they cannot be tested or share animals."""
    groups = dict(list(design.groupby("group", sort=False)))
    if len(groups) == 1:
        logger.warning("all are in the group %s, so nothing is tested", *groups)
    for name, cells in groups.items():
        if len(groups) > 1 and cells["replicate"].nunique() < 2:
            logger.warning("group %s: has only one %s, and a test needs two", name, replicate_kind)
    for first, second in itertools.combinations(groups, 2):
        animals = groups[first]["animal"], groups[second]["animal"]
        shared = sorted(set(animals[0]) & set(animals[1])) if replicate_kind == "animal" else []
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


def _corrected(rows: list[dict[str, Any]], replicate_kind: str) -> pd.DataFrame:
    """Return the rows as a table of tests, corrected for their number."""
    tests = pd.DataFrame(rows, columns=_TEST_COLUMNS)
    return tests.assign(unit=replicate_kind, p_holm=holm(tests["p"].to_numpy(float)))


def _mean_curves(curves: pd.DataFrame, replicate_kind: str) -> pd.DataFrame:
    """Return each group's mean and standard error over its replicates, at each radius."""
    tables = [
        pd.DataFrame(
            {
                "group": group,
                "radius": curves.columns.to_numpy(float),
                "mean": members.mean().to_numpy(),
                "sem": members.sem().to_numpy(),
                "n": len(members),
                "unit": replicate_kind,
            }
        )
        for group, members in curves.groupby("group", sort=False)
    ]
    return pd.concat(tables, ignore_index=True)
