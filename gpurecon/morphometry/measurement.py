"""`measure`: all measurements of one tracing or of many."""

from __future__ import annotations

import logging
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike
from gpurecon.io.folders import some_names
from gpurecon.morphometry.groups.membership import GroupTable
from gpurecon.morphometry.groups.tracings import compare_tracings
from gpurecon.morphometry.preparation import (
    MeasureOptions,
    check_has_types,
    check_is_a_cell,
    prepare,
)
from gpurecon.morphometry.result import Measurements
from gpurecon.morphometry.sources import Source, as_list, list_sources
from gpurecon.morphometry.tables import as_data_frames, tables_of
from gpurecon.runtime.progress import progress_bar
from gpurecon.runtime.provenance import provenance
from gpurecon.structures.forest import Forest

__all__ = ["Measurements", "measure"]

logger = logging.getLogger(__name__)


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
    given = as_list(tracings)
    sources = list_sources(given)
    # A fault in the table of groups is found before any work.
    listed = None if groups is None else GroupTable.read(groups)
    labels = None if listed is None else _group_labels(listed, sources)

    # In a test, the length 0 of a tracing without types would pass for a finding.
    needs_types = listed is not None and types is not None and 0 not in types
    tables, failures, notes = _measure_each(sources, options, progress, needs_types=needs_types)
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
    sources: list[Source], options: MeasureOptions, progress: bool, *, needs_types: bool
) -> tuple[dict[str, pd.DataFrame], tuple[str, ...], tuple[str, ...]]:
    """Return the tables of all tracings, the failures, and one line for each kind of warning."""
    measured, failures = [], []
    files_by_warning = defaultdict(list)
    for source in progress_bar(sources, "measuring", progress):
        try:
            forest, warnings = source.load()
            if needs_types:
                check_has_types(forest)
            tracing = prepare(forest, options)
            if needs_types and options.cells:
                check_is_a_cell(tracing, options)
            measured.append((source.name, tables_of(tracing, options)))
        except InputError as error:
            failures.append(source.failure(error))
            continue
        for warning in warnings + tracing.warnings:
            files_by_warning[warning].append(source.name)
    notes = [f"{some_names(warned)}: {warning}" for warning, warned in files_by_warning.items()]
    return as_data_frames(measured, options), tuple(failures), tuple(notes)


def _group_labels(listed: GroupTable, sources: list[Source]) -> pd.DataFrame:
    """Return the ``group`` and ``animal`` of each tracing, under its name in the tables."""
    paths = [str(item.absolute()) if isinstance(item, Path) else name for name, item in sources]
    if repeated := [path for path, count in Counter(paths).items() if count > 1]:
        raise InputError(f"{repeated[0]}: is given twice, and would count twice; give it once")
    return listed.assign(paths).set_axis([source.name for source in sources])
