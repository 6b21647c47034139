"""Saving a tracing with its picture."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

from gpurecon.io.atomic import PathLike, check_outputs
from gpurecon.io.output_folder import OutputFolder
from gpurecon.io.swc_output import write_swc
from gpurecon.plots.overlay import plot_tracing, save_figure
from gpurecon.structures.trees import Trees


def save_tracing(forest: Trees, path: PathLike, image: Any = None) -> None:
    """See `gpurecon.Forest.save`."""
    target, record = Path(path), forest.provenance
    inputs = [getattr(image, "source", None), record.get("input")]
    figure = plot_tracing(forest, image, channel=record.get("channel"))
    if target.suffix.lower() == ".swc":
        check_outputs([target, target.with_suffix(".png")], inputs)
        write_swc(forest, target)
        save_figure(figure, target.with_suffix(".png"))
    else:
        files = {"traced.swc": forest, "traced.png": partial(save_figure, figure)}
        OutputFolder(target, "trace", inputs).save(files, "Tracing", {"Tracing": figure}, record)
