"""All measurements of one tracing or of many, as data frames."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.errors import InputError, SettingsError
from gpurecon.graphs.traversal import rows_by_label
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

Columns = dict[str, np.ndarray]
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
        """Each data frame by its name."""
        return {name: getattr(self, name) for name in TABLES}

    def save(self, folder: PathLike) -> None:
        """Write what ``gpurecon measure`` writes, the report included."""
        from gpurecon.plots.morphology import plot_measurements

        known = set(self.summary["units"])
        units = known.pop() if len(known) == 1 else None
        sections = {
            **({"Not measured": list(self.failures)} if self.failures else {}),
            "Summary": self.summary,
            "Sholl and Strahler": plot_measurements(self),
            "By neuron": with_units(self.neurons, units),
            "By neurite type": with_units(self.neurite_types, units),
        }
        files = {f"{name}.csv": table for name, table in self.tables().items()}
        output = OutputFolder(
            folder, "measure", np.ravel(self.provenance.get("input", ())).tolist()
        )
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
        One or several.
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
    sources: list[Forest | Path] = []
    for item in given:
        sources.extend([item] if isinstance(item, Forest) else batch_files(item, TRACING_SUFFIXES))
    names = short_names([s if isinstance(s, Path) else Path(str(n)) for n, s in enumerate(sources)])
    results, failures = [], []
    for name, source in zip(names, progress_bar(sources, "measuring", progress), strict=True):
        try:
            forest = _in_micrometres(
                source if isinstance(source, Forest) else read_swc(source), voxel_size
            )
            results.append((name, _measure_one(forest, sholl_step, types)))
        except InputError as error:
            failures.append(str(error) if str(source) in str(error) else f"{name}: {error}")
    if not results:
        nothing = _measure_one(Forest.empty(), sholl_step, types)
        results = [("", [_emptied(table) for table in nothing])]
    frames = (_frame([(name, tables[n]) for name, tables in results]) for n in range(len(TABLES)))
    record = provenance([str(item) for item in given if not isinstance(item, Forest)])
    chosen = {"sholl_step": sholl_step, "types": types, "voxel_size": voxel_size}
    record["settings"] = {name: np.array(value).tolist() for name, value in chosen.items()}
    tables = dict(zip(TABLES, frames, strict=True))
    return Measurements(**tables, failures=tuple(failures), provenance=record)


def _in_micrometres(forest: Forest, voxel_size: Sequence[float] | None) -> Forest:
    if voxel_size is None or forest.units == "um":
        return forest
    return replace(forest, units="voxel").in_units("um", voxel_size)


def _measure_one(forest: Forest, step: float, types: Sequence[int] | None) -> list[Columns]:
    """The columns of each of `TABLES`."""
    forest = forest.rooted_at_somas()
    if len(forest) and not forest.radii[~forest.is_soma].any():  # how some programs say "unknown"
        forest = replace(forest, radii=np.full(len(forest), np.nan))
    segments, tree, trees = _segments(forest, types), forest.tree_labels(), len(forest.roots)
    codes, kind = np.unique(segments.neurites.types, return_inverse=True)
    summarise, pooled = Summariser(segments), _profiles(forest, segments, step)
    each = (
        [pooled]
        if trees == 1
        else [_profiles(t, _segments(t, types), step) for t in _trees(forest)]
    )
    # The pooled tables, emptied, lead and so give the columns where there is no tree.
    fits, orders, sholl = (
        _stacked("neuron", range(trees + 1), [_emptied(first), *rest])
        for first, *rest in zip(pooled, *each, strict=True)
    )
    whole = {
        **summarise(np.zeros(len(kind), np.int64), 1),
        **pooled[0],
        "trees": np.array([trees]),
        "units": np.array([forest.units or "unknown"]),
    }
    names = np.array([type_name(code) for code in codes.tolist()], str)
    return [
        whole,
        {"neuron": fits["neuron"], **summarise(tree[segments.nodes], trees), **fits},
        {"neurite_type": names, **summarise(kind, len(codes))},
        *pooled[1:],
        orders,
        sholl,
    ]


def _segments(forest: Forest, types: Sequence[int] | None) -> Segments:
    return Segments.of(forest, None if types is None else np.isin(forest.types, types))


def _trees(forest: Forest) -> Iterator[Forest]:
    """Each tree alone, at a cost that does not grow with the others."""
    # Where all nodes have the soma's type it means nothing, however small one of the trees is.
    types = np.where((forest.types == SOMA_TYPE) & ~forest.is_soma, 0, forest.types)
    for rows in rows_by_label(forest.tree_labels()):
        parent = np.where(forest.parent[rows] < 0, -1, np.searchsorted(rows, forest.parent[rows]))
        yield Forest(forest.points[rows], parent, forest.radii[rows], types[rows])


def _profiles(forest: Forest, segments: Segments, step: float) -> tuple[Columns, Columns, Columns]:
    """One row of fits and of the Sholl centre, a row for each order, and one for each radius."""
    centre, centre_kind = sholl_centre(forest)
    radii, crossings = sholl_profile(segments.neurites, centre, step)
    orders = strahler_columns(segments)
    fits: dict[str, Any] = {
        **strahler_fits(orders),
        "sholl_auc": np.trapezoid(crossings, radii),
        "sholl_centre": centre_kind,
        **{f"centre_{axis}": place for axis, place in zip("zyx", centre, strict=True)},
    }
    row = {name: np.atleast_1d(value) for name, value in fits.items()}
    return row, orders, {"radius": radii, "crossings": crossings}


def _emptied(table: Columns) -> Columns:
    return {name: values[:0] for name, values in table.items()}


def _stacked(key: str, names: Sequence[Any], tables: Sequence[Columns]) -> Columns:
    """The tables one after another, with a first column that says whose each row is."""
    rows = [len(next(iter(table.values()))) for table in tables]
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    return {key: np.repeat(names, rows), **columns}


def _frame(parts: list[tuple[str, Columns]]) -> pd.DataFrame:
    names, tables = zip(*parts, strict=True)
    return pd.DataFrame(_stacked("file", names, tables))
