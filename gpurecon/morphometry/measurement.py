"""All measurements of one tracing or of many, as data frames."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpurecon.errors import InputError, SettingsError
from gpurecon.graphs.groups import rows_by_label
from gpurecon.io.atomic import PathLike
from gpurecon.io.folders import batch_files, short_names
from gpurecon.io.output_folder import OutputFolder
from gpurecon.io.tracings.swc import TRACING_SUFFIXES, read_swc
from gpurecon.morphometry.segments import Segments
from gpurecon.morphometry.sholl import sholl_centre, sholl_profile
from gpurecon.morphometry.strahler import strahler_columns, strahler_fits
from gpurecon.morphometry.summary import Summariser, type_name
from gpurecon.plots.units import with_units
from gpurecon.runtime.progress import progress_bar
from gpurecon.runtime.provenance import provenance
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

__all__ = ["Measurements", "measure"]

Columns = dict[str, np.ndarray]  # a table; these are much cheaper to stack than data frames
TABLES = (
    "summary",
    "neurons",
    "neurite_types",
    "strahler",
    "sholl",
    "neuron_strahler",
    "neuron_sholl",
)


@dataclass(frozen=True)
class Measurements:
    """Tidy data frames, each with a ``file`` column, in each tracing's own units.

    Attributes
    ----------
    summary
        One row a tracing.
    neurons, neurite_types
        One row for each tree of a tracing, and for each SWC type in it.
    strahler, sholl
        One row for each order, and for each radius, of all of a tracing's trees together.
    neuron_strahler, neuron_sholl
        The same for each tree alone, about its own soma or root.
    failures
        The message for each file that could not be measured.
    """

    summary: pd.DataFrame
    neurons: pd.DataFrame
    neurite_types: pd.DataFrame
    strahler: pd.DataFrame
    sholl: pd.DataFrame
    failures: tuple[str, ...] = ()
    provenance: dict[str, Any] = field(default_factory=dict)
    neuron_strahler: pd.DataFrame = field(default_factory=pd.DataFrame)
    neuron_sholl: pd.DataFrame = field(default_factory=pd.DataFrame)

    def _repr_html_(self) -> str:
        from gpurecon.plots import morphology, report  # matplotlib is slow to import

        return report.notebook_html(morphology.plot_measurements(self), self.summary)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return each data frame under its name."""
        return {name: getattr(self, name) for name in TABLES}

    def save(self, folder: PathLike) -> None:
        """Write what ``gpurecon measure`` writes, the report included."""
        from gpurecon.plots.morphology import plot_measurements

        all_units = set(self.summary["units"])
        units = all_units.pop() if len(all_units) == 1 else None
        sections = {
            **({"Not measured": list(self.failures)} if self.failures else {}),
            "Summary": self.summary,
            "Sholl and Strahler": plot_measurements(self),
            "By neuron": with_units(self.neurons, units),
            "By neurite type": with_units(self.neurite_types, units),
        }
        files = {f"{name}.csv": table for name, table in self.tables().items()}
        inputs = np.ravel(self.provenance.get("input", ())).tolist()
        output = OutputFolder(folder, "measure", inputs)
        output.save(files, "Morphometry", sections, self.provenance)


def measure(
    tracings: Forest | PathLike | Iterable[Forest | PathLike],
    *,
    sholl_step: float = 10.0,
    types: Sequence[int] | None = None,
    voxel_size: Sequence[float] | None = None,
    progress: bool = False,
) -> Measurements:
    """Measure forests, SWC files, or folders of them. A bad file does not stop the others.

    A tree with a soma is measured from it. The soma itself, and the step from it to each neurite,
    count for nothing, as in NeuroM.

    Parameters
    ----------
    tracings
        A `Forest`, a file or a folder, or several of them.
    sholl_step
        The distance between Sholl spheres.
    types
        Measure only nodes with these SWC types.
    voxel_size
        (z, y, x) in µm. It converts tracings to µm, except those that say they are in µm already.

    Returns
    -------
    `Measurements`.

    References
    ----------
    The Strahler statistics are SENPAI's: Cauzzo et al. 2024, Nature Communications.

    Examples
    --------
    >>> fork = Forest([[0, 0, 0], [0, 0, 10], [0, 3, 14], [0, -3, 14]], [-1, 0, 1, 1])
    >>> measure(fork).summary[["cable_length", "tips", "strahler_number"]].values.tolist()
    [[20.0, 2.0, 2.0]]
    """
    if not 0 < sholl_step < np.inf:
        raise SettingsError(f"the Sholl step must be above 0, not {sholl_step}")
    given = [tracings] if isinstance(tracings, Forest | str | os.PathLike) else list(tracings)
    names, sources = _list_tracings(given)

    measured: list[tuple[str, dict[str, Columns]]] = []
    failures = []
    for name, source in zip(names, progress_bar(sources, "measuring", progress), strict=True):
        try:
            forest = source if isinstance(source, Forest) else read_swc(source)
            forest = _in_micrometres(forest, voxel_size)
            measured.append((name, _measure_forest(forest, sholl_step, types)))
        except InputError as error:
            failures.append(str(error) if str(source) in str(error) else f"{name}: {error}")
    if not measured:  # the tables still get their columns
        empty = _measure_forest(Forest.empty(), sholl_step, types)
        measured = [("", {name: _without_rows(table) for name, table in empty.items()})]

    files, results = zip(*measured, strict=True)
    tables = {
        name: pd.DataFrame(_stack_tables("file", files, [result[name] for result in results]))
        for name in TABLES
    }
    record = provenance([str(item) for item in given if not isinstance(item, Forest)])
    settings = {"sholl_step": sholl_step, "types": types, "voxel_size": voxel_size}
    record["settings"] = {name: np.array(value).tolist() for name, value in settings.items()}
    return Measurements(**tables, failures=tuple(failures), provenance=record)


def _list_tracings(given: Sequence[Forest | PathLike]) -> tuple[list[str], list[Forest | Path]]:
    """Replace folders by their files, and name each tracing. A forest is named by its position."""
    sources: list[Forest | Path] = []
    for item in given:
        sources.extend([item] if isinstance(item, Forest) else batch_files(item, TRACING_SUFFIXES))
    paths = [
        source if isinstance(source, Path) else Path(str(position))
        for position, source in enumerate(sources)
    ]
    return short_names(paths), sources


def _in_micrometres(forest: Forest, voxel_size: Sequence[float] | None) -> Forest:
    if voxel_size is None or forest.units == "um":
        return forest
    return replace(forest, units="voxel").in_units("um", voxel_size)


def _measure_forest(
    forest: Forest, sholl_step: float, types: Sequence[int] | None
) -> dict[str, Columns]:
    """Return each of the `TABLES` for one tracing, without the ``file`` column."""
    forest = forest.rooted_at_somas()
    if len(forest) and not forest.radii[~forest.is_soma].any():  # some programs write 0 for unknown
        forest = replace(forest, radii=np.full(len(forest), np.nan))
    segments = _segments_of_types(forest, types)
    tree_count = len(forest.roots)

    pooled = _profiles(forest, segments, sholl_step)
    by_tree = _profiles_by_tree(forest, pooled, sholl_step, types)

    # The totals and means are taken over three groupings of the neurites' nodes.
    summarise = Summariser(segments)
    tree_of_node = forest.tree_labels()[segments.nodes]
    type_codes, type_of_node = np.unique(segments.neurites.types, return_inverse=True)
    type_names = np.array([type_name(code) for code in type_codes.tolist()], str)
    return {
        "summary": {
            **summarise(np.zeros(len(segments.nodes), np.int64), 1),
            **pooled.fits,
            "trees": np.array([tree_count]),
            "units": np.array([forest.units or "unknown"]),
        },
        "neurons": {
            "neuron": by_tree.fits["neuron"],
            **summarise(tree_of_node, tree_count),
            **by_tree.fits,
        },
        "neurite_types": {"neurite_type": type_names, **summarise(type_of_node, len(type_codes))},
        "strahler": pooled.strahler,
        "sholl": pooled.sholl,
        "neuron_strahler": by_tree.strahler,
        "neuron_sholl": by_tree.sholl,
    }


def _segments_of_types(forest: Forest, types: Sequence[int] | None) -> Segments:
    return Segments.of(forest, None if types is None else np.isin(forest.types, types))


def _split_into_trees(forest: Forest) -> Iterator[Forest]:
    """Yield each tree as a forest of its own, at a cost that follows only that tree's size."""
    # A file may give every node the soma's type. `is_soma` disregards the type then, and it is
    # cleared here so that a small tree, taken alone, does not pass for a soma.
    types = np.where((forest.types == SOMA_TYPE) & ~forest.is_soma, 0, forest.types)
    for rows in rows_by_label(forest.tree_labels()):
        parent = np.where(forest.parent[rows] < 0, -1, np.searchsorted(rows, forest.parent[rows]))
        yield Forest(forest.points[rows], parent, forest.radii[rows], types[rows])


class _Profiles(NamedTuple):
    """The Strahler and Sholl tables of a forest or a tree."""

    fits: Columns  # one row: the Strahler fits, the area under the Sholl profile, and its centre
    strahler: Columns  # one row an order
    sholl: Columns  # one row a radius


def _profiles(forest: Forest, segments: Segments, sholl_step: float) -> _Profiles:
    """Return the profiles of all of a forest's trees together."""
    centre, centre_kind = sholl_centre(forest)
    radii, crossings = sholl_profile(segments.neurites, centre, sholl_step)
    strahler = strahler_columns(segments)
    fits: dict[str, Any] = {
        **strahler_fits(strahler),
        "sholl_auc": np.trapezoid(crossings, radii),
        "sholl_centre": centre_kind,
        **{f"centre_{axis}": coordinate for axis, coordinate in zip("zyx", centre, strict=True)},
    }
    row = {name: np.atleast_1d(value) for name, value in fits.items()}
    return _Profiles(row, strahler, {"radius": radii, "crossings": crossings})


def _profiles_by_tree(
    forest: Forest, pooled: _Profiles, sholl_step: float, types: Sequence[int] | None
) -> _Profiles:
    """Return the profiles of each tree alone, stacked under a ``neuron`` column from 1."""
    if len(forest.roots) == 1:
        by_tree = [pooled]
    else:
        by_tree = [
            _profiles(tree, _segments_of_types(tree, types), sholl_step)
            for tree in _split_into_trees(forest)
        ]
    # Neuron 0 has no rows. It supplies the columns for a forest without trees.
    by_tree.insert(0, _Profiles(*map(_without_rows, pooled)))
    neurons = range(len(by_tree))
    return _Profiles(
        *(_stack_tables("neuron", neurons, tables) for tables in zip(*by_tree, strict=True))
    )


def _without_rows(table: Columns) -> Columns:
    return {name: values[:0] for name, values in table.items()}


def _stack_tables(key: str, names: Sequence[Any], tables: Sequence[Columns]) -> Columns:
    """Concatenate tables, with a first column ``key`` that holds the name of each row's table."""
    row_counts = [len(next(iter(table.values()))) for table in tables]
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    return {key: np.repeat(names, row_counts), **columns}
