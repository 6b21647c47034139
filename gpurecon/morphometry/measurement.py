"""All measurements of one tracing or of many, as data frames."""

from __future__ import annotations

import logging
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpurecon.errors import InputError
from gpurecon.graphs.groups import rows_by_label
from gpurecon.io.atomic import PathLike
from gpurecon.io.folders import batch_files, short_names, some_names
from gpurecon.io.output_folder import OutputFolder
from gpurecon.io.tracings.swc import TRACING_SUFFIXES, read_swc
from gpurecon.morphometry.cell_shape import branch_order_columns, default_resolution, shape_columns
from gpurecon.morphometry.group_table import GroupTable
from gpurecon.morphometry.groups import GroupComparison
from gpurecon.morphometry.preparation import MeasureOptions, Prepared, prepare, without_false_somas
from gpurecon.morphometry.segments import Segments
from gpurecon.morphometry.sholl import sholl_centre, sholl_profile
from gpurecon.morphometry.strahler import strahler_columns, strahler_fits
from gpurecon.morphometry.study import compare_tracings, length_units
from gpurecon.morphometry.summary import Summariser, type_name
from gpurecon.plots.units import with_units
from gpurecon.runtime.progress import progress_bar
from gpurecon.runtime.provenance import provenance
from gpurecon.structures.forest import Forest

__all__ = ["Measurements", "measure"]

logger = logging.getLogger(__name__)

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
_MUCH_UNRESOLVED = 0.25  # chosen: above this share of a tracing's cable, the report says so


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
    branch_orders
        One row for each branch order of a tracing, counted from the soma.
    groups
        The `GroupComparison`, if groups were given: its ``tests``, ``sholl_groups`` and more.
    notes
        The warnings about the tracings, which the report repeats.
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
    branch_orders: pd.DataFrame = field(default_factory=pd.DataFrame)
    groups: GroupComparison | None = None
    notes: tuple[str, ...] = ()

    def _repr_html_(self) -> str:
        from gpurecon.plots import morphology, report  # matplotlib is slow to import

        return report.notebook_html(morphology.plot_measurements(self), self.summary)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return each data frame under its name."""
        return {name: getattr(self, name) for name in TABLES}

    def length_units(self) -> pd.Series:
        """Return the unit of length of each row of the summary, in words."""
        return length_units(self.summary)

    def save(self, folder: PathLike) -> None:
        """Write what ``gpurecon measure`` writes, the report included."""
        from gpurecon.plots.morphology import plot_measurements

        all_units = set(self.summary["units"])
        units = all_units.pop() if len(all_units) == 1 else None
        notes = [*self.notes, *_resolution_notes(self.summary)]
        sections = {
            **({"Not measured": list(self.failures)} if self.failures else {}),
            **({"Notes": notes} if notes else {}),
            **(self.groups.report_sections() if self.groups else {}),
            "Summary": self.summary,
            "Sholl and Strahler": plot_measurements(self),
            "By neuron": with_units(self.neurons, units),
            "By neurite type": with_units(self.neurite_types, units),
        }
        files = {f"{name}.csv": table for name, table in self.tables().items()}
        inputs = np.ravel(self.provenance.get("input", ())).tolist()
        if self.groups:
            files |= self.groups.files()
            inputs.append(self.provenance.get("groups"))
        output = OutputFolder(folder, "measure", inputs)
        output.save(files, "Morphometry", sections, self.provenance)


def measure(
    tracings: Forest | PathLike | Iterable[Forest | PathLike],
    *,
    sholl_step: float = 10.0,
    types: Sequence[int] | None = None,
    voxel_size: Sequence[float] | None = None,
    cells: bool = False,
    z_scale: float = 1.0,
    centre: Sequence[float] | None = None,
    sholl_plane: bool = False,
    resolution: float | None = None,
    groups: pd.DataFrame | PathLike | None = None,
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
    cells
        Measure only the trees that have a soma or, in a tracing without one, the longest tree.
    z_scale
        Multiplies z, to undo the shrinkage of a slice. Radii are left as they are.
    centre
        (z, y, x) of the Sholl spheres, in each tracing's own coordinates before any scaling.
    sholl_plane
        Count the crossings of circles by the tracing's projection along z, in place of spheres.
    resolution
        The least diameter that the images resolve, in the units of the results, for
        ``unresolved_share``. The default is two pixels, and in µm at least 0.25.
    groups
        A data frame or CSV file with the columns ``file`` and ``group``, and optionally ``animal``.
        Every measure and the Sholl curves are then compared between the groups. A `Forest` is
        listed by its position, from 0.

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
    options = MeasureOptions(
        sholl_step, types, voxel_size, cells, z_scale, centre, sholl_plane, resolution
    )
    given = [tracings] if isinstance(tracings, Forest | str | os.PathLike) else list(tracings)
    names, sources = _list_tracings(given)
    # A fault in the table of groups is found before any work.
    listed = None if groups is None else GroupTable.read(groups)
    labels = None if listed is None else _group_labels(listed, names, sources)

    tables, failures, notes = _measure_each(names, sources, options, progress)
    for note in notes:
        logger.warning("%s", note)
    comparison = None
    if listed is not None and len(tables["summary"]):
        comparison = compare_tracings(tables, labels, listed.group_names, by_tree=cells)

    record = provenance([str(item) for item in given if not isinstance(item, Forest)])
    record["settings"] = {name: np.array(value).tolist() for name, value in asdict(options).items()}
    if isinstance(groups, str | os.PathLike):
        record["groups"] = str(groups)
    return Measurements(
        **tables, failures=failures, provenance=record, groups=comparison, notes=notes
    )


def _measure_each(
    names: list[str], sources: list[Forest | Path], options: MeasureOptions, progress: bool
) -> tuple[dict[str, pd.DataFrame], tuple[str, ...], tuple[str, ...]]:
    """Return the `TABLES` of all tracings, the failures, and one line for each kind of warning."""
    measured: list[tuple[str, dict[str, Columns]]] = []
    failures = []
    files_by_warning = defaultdict(list)
    for name, source in zip(names, progress_bar(sources, "measuring", progress), strict=True):
        try:
            tracing = prepare(source if isinstance(source, Forest) else read_swc(source), options)
            measured.append((name, _measure_tracing(tracing, options)))
        except InputError as error:
            failures.append(str(error) if str(source) in str(error) else f"{name}: {error}")
            continue
        for warning in tracing.warnings:
            files_by_warning[warning].append(name)
    if not measured:  # the tables still get their columns
        nothing = Prepared(Forest.empty(), np.zeros(0, np.int64), None, 0.0, [])
        empty = _measure_tracing(nothing, options)
        measured = [("", {name: _without_rows(table) for name, table in empty.items()})]

    files, results = zip(*measured, strict=True)
    tables = {
        name: pd.DataFrame(_stack_tables("file", files, [result[name] for result in results]))
        for name in TABLES
    }
    notes = [f"{some_names(warned)}: {warning}" for warning, warned in files_by_warning.items()]
    return tables, tuple(failures), tuple(notes)


def _group_labels(
    listed: GroupTable, names: list[str], sources: list[Forest | Path]
) -> pd.DataFrame:
    """Return the ``group`` and ``animal`` of each tracing, under its name in the tables."""
    paths = [
        str(source.absolute()) if isinstance(source, Path) else name
        for name, source in zip(names, sources, strict=True)
    ]
    if repeated := [path for path, count in Counter(paths).items() if count > 1]:
        raise InputError(f"{repeated[0]}: is given twice, and would count twice; give it once")
    return listed.assign(paths).set_axis(names)


def _resolution_notes(summary: pd.DataFrame) -> list[str]:
    """Return a line that names the tracings whose radii are largely below the resolution."""
    files = summary.loc[summary["unresolved_share"] > _MUCH_UNRESOLVED, "file"].tolist()
    note = (
        f"{some_names(files)}: over {_MUCH_UNRESOLVED:.0%} of the cable is thinner than the "
        "resolution (see unresolved_share), so surface, volume and diameters are not reliable"
    )
    return [note] if files else []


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


def _measure_tracing(tracing: Prepared, options: MeasureOptions) -> dict[str, Columns]:
    """Return each of the `TABLES` for one tracing, without the ``file`` column."""
    forest = tracing.forest
    if not forest.radii[~forest.is_soma].any():  # some programs write 0 for unknown
        forest = replace(forest, radii=np.where(forest.is_soma, forest.radii, np.nan))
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
        "neurite_types": {"neurite_type": type_names, **summarise(type_of_node, len(type_codes))},
        "strahler": pooled.strahler,
        "sholl": pooled.sholl,
        "neuron_strahler": by_tree.strahler,
        "neuron_sholl": by_tree.sholl,
        "branch_orders": branch_order_columns(segments),
    }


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
