"""Saving a tracing with its picture and its tables."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

from gpurecon.assembly.editing.review import review_table
from gpurecon.io.atomic import PathLike, check_outputs
from gpurecon.io.output_folder import OutputFolder
from gpurecon.io.tables import write_table
from gpurecon.io.tracings.swc_output import write_swc
from gpurecon.plots.overlay import plot_tracing, save_figure
from gpurecon.structures.tree_table import tree_table
from gpurecon.structures.trees import Trees

_REVIEW_COLUMNS = ["z", "y", "x", "kind", "doubt"]


def save_tracing(forest: Trees, path: PathLike, image: Any = None) -> None:
    """Write the SWC file, its picture and its tables, as `gpurecon.Forest.save` says."""
    target, record = Path(path), forest.provenance
    inputs = [getattr(image, "source", None), record.get("input")]
    figure = plot_tracing(forest, image, channel=record.get("channel"))
    tables = {".trees.csv": tree_table(forest)}
    if forest.joins is not None:
        tables[".review.csv"] = review_table(forest, forest.joins, None, True)[_REVIEW_COLUMNS]
    if target.suffix.lower() == ".swc":
        check_outputs([target, *map(target.with_suffix, (".png", *tables))], inputs)
        write_swc(forest, target)
        save_figure(figure, target.with_suffix(".png"))
        for suffix, table in tables.items():
            write_table(target.with_suffix(suffix), table)
    else:
        files = {"traced.swc": forest, "traced.png": partial(save_figure, figure)}
        files |= {f"traced{suffix}": table for suffix, table in tables.items()}
        OutputFolder(target, "trace", inputs).save(files, "Tracing", {"Tracing": figure}, record)
