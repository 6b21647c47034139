"""Comparing groups of images."""

from __future__ import annotations

import itertools
import logging
import os
from pathlib import PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import ttest_ind

from gpurecon.errors import InputError, SettingsError
from gpurecon.io.atomic import PathLike
from gpurecon.io.tables import read_table

__all__ = ["compare_groups"]

logger = logging.getLogger(__name__)

_NOT_MEASURES = ("neuron", "y", "x")
_COLUMNS = [
    "measure",
    "first",
    "second",
    "unit",
    "n_first",
    "n_second",
    "mean_first",
    "mean_second",
    "t",
    "p",
    "dropped_first",
    "dropped_second",
]


def read_groups(groups: pd.DataFrame | PathLike) -> dict[str, str]:
    """Return the group of each image, under its file name both with and without the suffix."""
    table: Any = groups
    if isinstance(groups, str | os.PathLike):
        table = read_table(groups, texts=["image", "group"])
    group_of_image: dict[str, str] = {}
    for image, group in zip(table["image"].astype(str), table["group"], strict=True):
        for name in (PureWindowsPath(image).name, PureWindowsPath(image).stem):
            if group_of_image.setdefault(name, group) != group and name == image:
                raise InputError(f"{image}: is listed in two groups; keep one row")
    return group_of_image


def compare_groups(
    neurons: pd.DataFrame, groups: pd.DataFrame | PathLike, *, unit: str = "image"
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Compare each measure between each two groups, by Welch's two-sided t-test.

    ``neurons`` has an ``image`` column, and ``groups`` has ``image`` and ``group``. The ``unit`` of
    replication is the "image", with the mean of its neurons, or the "neuron", as in the paper.
    Neurons of one image are not independent, so the latter overstates the evidence.
    ``dropped_first`` and ``dropped_second`` count each group's neurons that lack the measure.

    Parameters
    ----------
    neurons
        The tables of several `Culture` results, concatenated.
    groups
        A data frame or a CSV file.
    unit
        ``"image"`` or ``"neuron"``.

    Returns
    -------
    The tests, and the values that were tested.

    References
    ----------
    NeuroTreeTracer: Kayasandik et al. 2018, Scientific Reports.
    """
    if unit not in ("image", "neuron"):
        raise SettingsError(f"the unit of replication is image or neuron, not {unit!r}")
    group_of_image = read_groups(groups)
    missing = [image for image in neurons["image"] if not group_of_image.get(image)]
    if missing:
        raise InputError(f"{missing[0]}: is in no group; add it to the table of image and group")

    measures = [name for name in neurons.select_dtypes("number") if name not in _NOT_MEASURES]
    dropped = neurons[measures].isna().groupby(neurons["image"].map(group_of_image)).sum()
    values = neurons[["image", *measures]]
    if unit == "image":
        values = values.groupby("image", as_index=False).mean()
    values = values.assign(group=values["image"].map(group_of_image))

    rows = []
    for name in measures:
        samples = {group: column.dropna() for group, column in values.groupby("group")[name]}
        for first, second in itertools.combinations(samples, 2):
            if len(samples[first]) or len(samples[second]):
                test = _welch_test(samples[first], samples[second])
                rows.append((name, first, second, unit, *test, *dropped.loc[[first, second], name]))
    for group, count in dropped.max(axis=1).items():
        if count:
            logger.warning(
                "group %s: %d neurons lack some measures, and are left out of those tests",
                group,
                count,
            )
    return pd.DataFrame(rows, columns=_COLUMNS), values


def _welch_test(first: pd.Series, second: pd.Series) -> tuple[float, ...]:
    """Return both sizes, both means, t and p. The last two are NaN if no test is possible."""
    is_testable = min(len(first), len(second)) > 1 and first.var() + second.var() > 0
    t, p = ttest_ind(first, second, equal_var=False) if is_testable else (np.nan, np.nan)
    return len(first), len(second), first.mean(), second.mean(), t, p
