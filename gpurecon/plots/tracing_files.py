"""Saving a tracing with its picture and its tables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.assembly.editing.join_file import JOINS_SUFFIX, write_joins
from gpurecon.assembly.editing.review import review_table
from gpurecon.io.atomic import PathLike, check_outputs, whole_set
from gpurecon.io.output_folder import OutputFolder
from gpurecon.io.tables import write_table
from gpurecon.io.tracings.swc_output import write_swc
from gpurecon.plots.overlay import plot_tracing, save_figure
from gpurecon.structures.tree_table import tree_table
from gpurecon.structures.trees import Trees

_REVIEW_COLUMNS = ["z", "y", "x", "kind", "doubt", "neuron", "cable"]
_STOPS_SUFFIX = ".stops.csv"


def save_tracing(forest: Trees, path: PathLike, image: Any = None) -> None:
    """Write the SWC file, its picture and its tables, as `gpurecon.Forest.save` says."""
    target, record = Path(path), forest.provenance
    inputs = [getattr(image, "source", None), record.get("input")]
    figure = plot_tracing(forest, image, channel=record.get("channel"))

    # How to write each file, by the end of its name.
    writers: dict[str, Callable[[Path], None]] = {
        ".swc": partial(write_swc, forest),
        ".png": partial(save_figure, figure),
        ".trees.csv": _table_writer(tree_table(forest)),
    }
    if forest.joins is not None:
        review = review_table(forest, forest.joins, None, True)
        writers[".review.csv"] = _table_writer(review[_REVIEW_COLUMNS])
        writers[JOINS_SUFFIX] = partial(write_joins, forest)
    if "following" in record:
        writers[_STOPS_SUFFIX] = _table_writer(_stops_table(forest))

    if target.suffix.lower() != ".swc":
        files = {f"traced{suffix}": write for suffix, write in writers.items()}
        OutputFolder(target, "trace", inputs).save(files, "Tracing", {"Tracing": figure}, record)
        return
    paths = {suffix: target.with_suffix(suffix) for suffix in writers} | {".swc": target}
    check_outputs(list(paths.values()), inputs)
    with whole_set(target.parent, target.name) as drafts:
        for suffix, write in writers.items():
            write(drafts.draft(paths[suffix].name))
        if _STOPS_SUFFIX not in writers:  # an earlier tracing's
            drafts.remove(target.with_suffix(_STOPS_SUFFIX).name)


def _table_writer(table: pd.DataFrame) -> Callable[[Path], None]:
    return lambda path: write_table(path, table)


def _stops_table(forest: Trees) -> pd.DataFrame:
    """Return the places where a search from seeds stopped, in the forest's units."""
    stops = forest.provenance["following"]["stops"]
    table = pd.DataFrame(stops, columns=["neuron", "reason", *"zyx"])
    voxels = Trees(table[[*"zyx"]].to_numpy(), np.full(len(table), -1), units="voxel")
    places = replace(voxels, origin=forest.origin).in_units(
        forest.units or "voxel", forest.voxel_size
    )
    return table.assign(**dict(zip("zyx", places.points.T, strict=True)), units=places.units)
