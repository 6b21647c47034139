"""From the tables of `measure` to a comparison of groups of cells."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from gpurecon.errors import InputError
from gpurecon.morphometry.groups.replicates import compare_cells
from gpurecon.morphometry.groups.result import GroupComparison

logger = logging.getLogger(__name__)

# These columns say where a cell lies or how well it was imaged, and nothing about its shape.
_NOT_MEASURES = (
    *("neuron", "trees", "centre_z", "centre_y", "centre_x"),
    *("loose_length", "unresolved_share"),
)
_MOST_RADII = 5_000  # each gets a test; a whole mouse brain is 1,500 spheres of 10 µm


def compare_tracings(
    tables: Mapping[str, pd.DataFrame], labels: pd.DataFrame, order: list[str], *, by_tree: bool
) -> GroupComparison:
    """Compare the measured tracings between groups.

    ``labels`` holds the ``group`` and ``animal`` under each file's name, and ``order`` lists the
    groups. A cell is a whole file or, with ``by_tree``, each of its trees.
    """
    summary = tables["summary"]
    _check_same_units(summary)
    if by_tree:
        cells, sholl, key = tables["neurons"], tables["neuron_sholl"], ["file", "neuron"]
    else:
        cells, sholl, key = summary[summary["trees"] > 0], tables["sholl"], ["file"]
    if cells.empty:
        raise InputError("no tracing holds a tree, so there are no groups to compare")
    for file in summary.loc[summary["trees"] == 0, "file"]:
        logger.warning("%s: holds no tree, and is left out of its group", file)

    kind_without_animals = "cell" if cells["file"].is_unique else "file"
    replicate_kind = "animal" if any(labels["animal"]) else kind_without_animals
    measures = [name for name in cells.select_dtypes("number") if name not in _NOT_MEASURES]
    curves = _sholl_curves(sholl, cells, key)
    comparison = compare_cells(
        cells[measures], labels.loc[cells["file"]], replicate_kind, order, sholl=curves
    )
    return replace(comparison, units=summary["units"].iloc[0])


def length_units(summary: pd.DataFrame) -> pd.Series:
    """Return the name of each tracing's unit of length. Voxels of another size are another unit."""
    names = summary["units"].replace({"um": "µm", "voxel": "voxels", "unknown": "unstated units"})
    is_sized = (summary["units"] == "voxel") & (summary["voxel_size"] != "")
    return names.where(~is_sized, "voxels of " + summary["voxel_size"] + " µm")


def _check_same_units(summary: pd.DataFrame) -> None:
    """Refuse tracings whose lengths are in different units, or in voxels of different sizes."""
    examples = summary["file"].groupby(length_units(summary), sort=False).first()
    if len(examples) > 1:
        (units, file), (other_units, other_file) = list(examples.items())[:2]
        raise InputError(
            f"{file} is in {units} and {other_file} in {other_units}, so they cannot share a test; "
            "convert to µm with `voxel_size` Z Y X (1 1 1 for files in µm that do not say so)"
        )


def _sholl_curves(sholl: pd.DataFrame, cells: pd.DataFrame, key: list[str]) -> pd.DataFrame | None:
    """Return the crossings with one row a cell and one column a radius, or None if there are none.

    A cell crosses no sphere beyond its end, and those zeros count in every mean.
    """
    radii, column = np.unique(sholl["radius"], return_inverse=True)
    if not len(radii):
        logger.warning("no cell reaches the first Sholl sphere; lower `sholl_step`")
        return None
    if len(radii) > _MOST_RADII:
        raise InputError(f"{len(radii)} Sholl spheres are too many to test; raise `sholl_step`")
    row = pd.MultiIndex.from_frame(cells[key]).get_indexer(pd.MultiIndex.from_frame(sholl[key]))
    crossings = np.zeros((len(cells), len(radii)))
    crossings[row, column] = sholl["crossings"]
    return pd.DataFrame(crossings, columns=radii)
