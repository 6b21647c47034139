"""Every table of `measure` for one tracing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpurecon.graphs.groups import rows_by_label
from gpurecon.morphometry.cell_shape import branch_order_columns, default_resolution, shape_columns
from gpurecon.morphometry.preparation import MeasureOptions, Prepared, without_false_somas
from gpurecon.morphometry.segments import Segments, detached
from gpurecon.morphometry.sholl import sholl_centre, sholl_profile
from gpurecon.morphometry.strahler import strahler_columns, strahler_fits
from gpurecon.morphometry.summary import Summariser, type_name
from gpurecon.structures.forest import Forest

Columns = dict[str, np.ndarray]  # a table; these are much cheaper to stack than data frames
TABLES = (
    "summary",
    "neurons",
    "neurite_types",
    "strahler",
    "sholl",
    "neuron_strahler",
    "neuron_sholl",
    "branch_orders",
)


def as_data_frames(
    measured: Sequence[tuple[str, dict[str, Columns]]], options: MeasureOptions
) -> dict[str, pd.DataFrame]:
    """Stack the tables of several tracings, each given with its name for the column ``file``."""
    if not measured:  # the tables still get their columns
        nothing = Prepared(Forest.empty(), np.zeros(0, np.int64), None, 0.0, [])
        empty = tables_of(nothing, options)
        measured = [("", {name: _without_rows(table) for name, table in empty.items()})]
    files, results = zip(*measured, strict=True)
    return {
        name: pd.DataFrame(_stack_tables("file", files, [result[name] for result in results]))
        for name in TABLES
    }


def tables_of(tracing: Prepared, options: MeasureOptions) -> dict[str, Columns]:
    """Return each of the `TABLES` for one tracing, without the ``file`` column."""
    forest = tracing.forest
    segments = _segments_of_types(forest, options.types)
    tree_count = len(forest.roots)

    resolution = options.resolution or default_resolution(forest)
    profile = partial(_profiles, options=options, centre=tracing.centre, resolution=resolution)
    pooled = profile(forest, segments)
    each_tree = [pooled]
    if tree_count != 1:
        trees = _split_into_trees(forest)
        each_tree = [profile(tree, _segments_of_types(tree, options.types)) for tree in trees]
    by_tree = _stack_profiles(tracing.neurons, each_tree, pooled)

    summarise = Summariser(segments)
    tree_of_node = forest.tree_labels()[segments.nodes]
    return {
        "summary": {
            **summarise(np.zeros(len(segments.nodes), np.int64), 1),
            **pooled.fits,
            "trees": np.array([tree_count]),
            "units": np.array([forest.units or "unknown"]),
            **pooled.shape,
            "loose_length": np.array([tracing.loose_length]),
            "voxel_size": np.array([" x ".join(f"{side:.4g}" for side in forest.voxel_size or ())]),
        },
        "neurons": {
            "neuron": by_tree.fits["neuron"],
            **summarise(tree_of_node, tree_count),
            **by_tree.fits,
            **by_tree.shape,
        },
        "neurite_types": _by_type(summarise),
        "strahler": pooled.strahler,
        "sholl": pooled.sholl,
        "neuron_strahler": by_tree.strahler,
        "neuron_sholl": by_tree.sholl,
        "branch_orders": branch_order_columns(segments),
    }


def _by_type(summarise: Summariser) -> Columns:
    """Return one row for each SWC type, with what `measure` gives for that type alone."""
    neurites = summarise.segments.neurites
    changes_type = (neurites.parent >= 0) & (neurites.types != neurites.types[neurites.parent])
    if changes_type.any():
        summarise = Summariser(Segments.of(detached(neurites, changes_type)[0]))
    codes, type_of_node = np.unique(summarise.segments.neurites.types, return_inverse=True)
    names = np.array([type_name(code) for code in codes.tolist()], str)
    return {"neurite_type": names, **summarise(type_of_node, len(codes))}


def _segments_of_types(forest: Forest, types: Sequence[int] | None) -> Segments:
    return Segments.of(forest, None if types is None else np.isin(forest.types, types))


def _split_into_trees(forest: Forest) -> Iterator[Forest]:
    """Yield each tree as a forest of its own, at a cost that follows only that tree's size."""
    types = without_false_somas(forest).types
    for rows in rows_by_label(forest.tree_labels()):
        parent = np.where(forest.parent[rows] < 0, -1, np.searchsorted(rows, forest.parent[rows]))
        yield Forest(forest.points[rows], parent, forest.radii[rows], types[rows])


class _Profiles(NamedTuple):
    """The measures that are taken of a forest or a tree as a whole."""

    fits: Columns  # one row: the Strahler fits, the area under the Sholl profile, and its centre
    shape: Columns  # one row: the soma, the highest branch order, the hulls
    strahler: Columns  # one row an order
    sholl: Columns  # one row a radius


def _profiles(
    forest: Forest,
    segments: Segments,
    *,
    options: MeasureOptions,
    centre: np.ndarray | None,
    resolution: float,
) -> _Profiles:
    """Return the profiles of all of a forest's trees together, about ``centre`` if it is given."""
    centre, centre_kind = sholl_centre(forest) if centre is None else (centre, "given")
    radii, crossings = sholl_profile(
        segments.neurites, centre, options.sholl_step, in_plane=options.sholl_plane
    )
    strahler = strahler_columns(segments)
    fits: dict[str, Any] = {
        **strahler_fits(strahler),
        "sholl_auc": np.trapezoid(crossings, radii),
        "sholl_centre": centre_kind,
        **{f"centre_{axis}": coordinate for axis, coordinate in zip("zyx", centre, strict=True)},
    }
    shape = shape_columns(forest, segments, resolution)
    sholl = {"radius": radii, "crossings": crossings}
    return _Profiles(_one_row(fits), _one_row(shape), strahler, sholl)


def _stack_profiles(neurons: np.ndarray, each_tree: list[_Profiles], like: _Profiles) -> _Profiles:
    """Return the trees' profiles stacked, with their numbers in a ``neuron`` column."""
    # Neuron 0 has no rows. It supplies the columns, those of ``like``, for a forest without trees.
    profiles = [_Profiles(*map(_without_rows, like)), *each_tree]
    numbers = [0, *neurons.tolist()]
    return _Profiles(
        *(_stack_tables("neuron", numbers, tables) for tables in zip(*profiles, strict=True))
    )


def _one_row(values: dict[str, Any]) -> Columns:
    return {name: np.atleast_1d(value) for name, value in values.items()}


def _without_rows(table: Columns) -> Columns:
    return {name: values[:0] for name, values in table.items()}


def _stack_tables(key: str, names: Sequence[Any], tables: Sequence[Columns]) -> Columns:
    """Concatenate tables, with a first column ``key`` that holds the name of each row's table."""
    row_counts = [len(next(iter(table.values()))) for table in tables]
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    return {key: np.repeat(names, row_counts), **columns}
