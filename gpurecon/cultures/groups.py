"""Comparing groups of images."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np
import pandas as pd

from gpurecon.errors import InputError, SettingsError
from gpurecon.io.atomic import PathLike
from gpurecon.morphometry.groups.any_table import shared_units
from gpurecon.morphometry.groups.membership import GroupTable
from gpurecon.morphometry.groups.replicates import compare_cells
from gpurecon.morphometry.groups.result import GroupComparison

__all__ = ["compare_groups"]

logger = logging.getLogger(__name__)

_NOT_MEASURES = ("neuron", "y", "x", "image", "group", "animal")


def compare_groups(
    neurons: pd.DataFrame, groups: pd.DataFrame | PathLike, *, unit: str = "image"
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Compare each measure between each two groups, by Welch's two-sided t-test.

    ``neurons`` has an ``image`` column, and ``groups`` has ``image`` and ``group``. The ``unit`` of
    replication is the "image", with the mean of its neurons, or the "neuron", as in the paper.
    Neurons of one image are not independent, so the latter overstates the evidence. If ``groups``
    has an ``animal`` column, the unit may be the "animal", with the mean of its neurons.
    ``dropped_first`` and ``dropped_second`` count each group's neurons that lack the measure.

    Parameters
    ----------
    neurons
        The tables of several `Culture` results, concatenated.
    groups
        A data frame or a CSV file.
    unit
        ``"image"``, ``"neuron"`` or ``"animal"``.

    Returns
    -------
    The tests, with effect sizes and corrected p-values, and the values that were tested.

    References
    ----------
    NeuroTreeTracer: Kayasandik et al. 2018, Scientific Reports.
    """
    listed = read_groups(groups, unit)
    comparison = compare_neurons(neurons, listed, unit)
    if unit == "neuron":
        group = comparison.cells.set_index("replicate")["group"].sort_index().to_numpy()
        return comparison.tests, neurons[["image", *_measures(neurons)]].assign(group=group)
    values = comparison.means.rename(columns={"replicate": unit})
    values = values[[unit, *_measures(neurons), "group"]].sort_values(unit, ignore_index=True)
    return comparison.tests, values


def read_groups(groups: pd.DataFrame | PathLike, unit: str) -> GroupTable:
    """Read the table of ``image`` and ``group``, and check that it suits the unit."""
    if unit not in ("image", "neuron", "animal"):
        raise SettingsError(f"the unit of replication is image, neuron or animal, not {unit!r}")
    listed = GroupTable.read(groups, "image")
    if unit == "animal" and not listed.has_animals:
        raise InputError(f"{listed.source}: names no animal; add the column animal")
    if unit != "animal" and listed.has_animals:
        logger.warning(
            "%s: names animals, but each %s counts as independent; "
            "choose the animal as the unit of replication",
            listed.source,
            unit,
        )
    return listed


def compare_neurons(neurons: pd.DataFrame, listed: GroupTable, unit: str) -> GroupComparison:
    """Compare the neurons between the listed groups, which are paired in alphabetical order."""
    units = shared_units(neurons)
    images = neurons["image"].astype(str)
    labels = listed.assign(images.unique().tolist()).loc[images]
    if unit == "neuron":
        labels = labels.set_axis(np.arange(len(labels)))  # each row is a replicate of its own
    values = neurons[_measures(neurons)]
    dropped = values.isna().groupby(labels["group"].to_numpy()).sum()
    for group, count in dropped.max(axis=1).items():
        if count > 0:
            logger.warning(
                "group %s: %d neurons lack some measures, and are left out of those tests",
                group,
                count,
            )
    return replace(compare_cells(values, labels, unit, sorted(listed.group_names)), units=units)


def _measures(neurons: pd.DataFrame) -> list[str]:
    return [name for name in neurons.select_dtypes("number") if name not in _NOT_MEASURES]
