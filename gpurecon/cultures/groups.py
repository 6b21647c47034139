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
]


def read_groups(groups: pd.DataFrame | PathLike) -> dict[str, str]:
    """The group of each image, by its name with and without folder and suffix."""
    table: Any = groups
    if isinstance(groups, str | os.PathLike):
        table = read_table(groups, texts=["image", "group"])
    found: dict[str, str] = {}
    for image, group in zip(table["image"].astype(str), table["group"], strict=True):
        for name in (PureWindowsPath(image).name, PureWindowsPath(image).stem):
            if found.setdefault(name, group) != group and name == image:
                raise InputError(f"{image}: is listed in two groups; keep one row")
    return found


def compare_groups(
    neurons: pd.DataFrame, groups: pd.DataFrame | PathLike, *, unit: str = "image"
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Welch's two-sided t-test of each measure between each two groups, and the values tested.

    ``neurons`` has an ``image`` column, and ``groups`` has ``image`` and ``group``. The ``unit`` of
    replication is the "image", with the mean of its neurons, or the "neuron", as in the paper.
    Neurons of one image are not independent, so the latter overstates the evidence.
    ``dropped_first`` and ``dropped_second`` count each group's neurons that lack the measure.

    Parameters
    ----------
    neurons
        The tables of several `Culture` results in one.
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
    known = read_groups(groups)
    missing = [image for image in neurons["image"] if not known.get(image)]
    if missing:
        raise InputError(f"{missing[0]}: is in no group; add it to the table of image and group")
    measures = [n for n in neurons.select_dtypes("number") if n not in _NOT_MEASURES]
    values = neurons[["image", *measures]]
    dropped = neurons[measures].isna().groupby(neurons["image"].map(known)).sum()
    if unit == "image":
        values = values.groupby("image", as_index=False).mean()
    values, rows = values.assign(group=values["image"].map(known)), []
    for name in measures:
        samples = [(group, own.dropna()) for group, own in values.groupby("group")[name]]
        for (first, a), (second, b) in itertools.combinations(samples, 2):
            is_testable = min(len(a), len(b)) > 1 and a.var() + b.var() > 0
            t, p = ttest_ind(a, b, equal_var=False) if is_testable else (np.nan, np.nan)
            if len(a) or len(b):
                sizes, lost = (len(a), len(b)), dropped.loc[[first, second], name]
                rows.append((name, first, second, unit, *sizes, a.mean(), b.mean(), t, p, *lost))
    for group, count in dropped.max(axis=1).items():
        if count:
            logger.warning(
                "group %s: %d neurons lack some measures, and are left out of those tests",
                group,
                count,
            )
    columns = [*_COLUMNS, "t", "p", "dropped_first", "dropped_second"]
    return pd.DataFrame(rows, columns=columns), values
