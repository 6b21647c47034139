"""Comparisons of groups: every cell, the mean of each animal, and the mean of each group."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gpurecon.io.atomic import PathLike, whole_file
from gpurecon.plots.figure import Figure
from gpurecon.plots.units import with_units

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_PANELS_IN_A_ROW = 4
_MOST_PAIRS_SHOWN = 3  # with more, a panel gives only the least p-value
_LEVEL_LABEL_LETTERS = 11  # a longer name of a group is slanted
_INCHES_A_LETTER = 0.06  # a little over the mean width in a title of several lines
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def measures_of(tests: pd.DataFrame, cells: pd.DataFrame) -> list[str]:
    """Return the tested measures for which each cell has a value of its own."""
    return [name for name in dict.fromkeys(tests["measure"]) if name in cells]


def plot_comparison(comparison: Any, measures: Sequence[str] | None = None) -> Figure:
    """Draw one panel for each of a `GroupComparison`'s measures, or for those given."""
    return plot_measures(
        comparison.tests, comparison.cells, comparison.means, measures, comparison.units
    )


def plot_measures(
    tests: pd.DataFrame,
    cells: pd.DataFrame,
    means: pd.DataFrame,
    measures: Sequence[str] | None = None,
    units: str | None = None,
) -> Figure:
    """Draw a panel for each measure, from tables with a ``group`` column and one for each measure.

    Small dots are the ``cells`` and large ones the ``means`` that were tested. The black bars are
    the mean of those means and its standard error.
    """
    names = measures_of(tests, cells) if measures is None else list(measures)
    labels = with_units(cells[names], units).columns
    columns = min(max(len(names), 1), _PANELS_IN_A_ROW)
    rows = max(math.ceil(len(names) / columns), 1)
    width, height = _panel_size(tests, cells, names)
    figure = Figure((width * columns, height * rows), layout="constrained")
    for place, (name, label) in enumerate(zip(names, labels, strict=True), 1):
        axes = figure.add_subplot(rows, columns, place)
        _draw_groups(axes, cells, means, name)
        axes.set_ylabel(_plain(label).replace("_", " "), parse_math=False)
        _title_with_p(axes, tests[tests["measure"] == name])
    return figure


def plot_sholl_groups(comparison: Any) -> Figure:
    """Draw every cell's Sholl curve, and each group's mean with a band of one standard error."""
    figure = Figure((6.5, 4.2), layout="constrained")
    axes = figure.add_subplot()
    radii = comparison.sholl_cells.columns.to_numpy(float)
    lines, labels = [], []
    for number, (group, curve) in enumerate(comparison.sholl_groups.groupby("group", sort=False)):
        colour = _COLOURS[number % len(_COLOURS)]
        crossings = comparison.sholl_cells[comparison.cells["group"] == group].to_numpy()
        axes.plot(radii, crossings.T, color=colour, linewidth=0.5, alpha=0.25)
        low, high = curve["mean"] - curve["sem"], curve["mean"] + curve["sem"]
        axes.fill_between(radii, low, high, color=colour, alpha=0.3, linewidth=0)
        lines += axes.plot(radii, curve["mean"], color=colour, linewidth=2, zorder=3)
        sizes = _sizes(len(crossings), int(curve["n"].iloc[0]), comparison.unit)
        labels.append(f" {_plain(group)} ({sizes})")  # a label that starts with _ would be hidden
    if lines:
        legend = axes.legend(lines, labels, frameon=False, loc="upper right", fontsize="small")
        for text in legend.get_texts():
            text.set_parse_math(False)
    radius_label = with_units(pd.DataFrame(columns=["radius"]), comparison.units).columns[0]
    axes.set(xlabel=radius_label, ylabel="crossings (mean ± SEM)")
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=0)
    axes.spines[["top", "right"]].set_visible(False)
    _title_with_p(axes, comparison.tests[comparison.tests["measure"] == "sholl_curve"])
    return figure


def save_svg(draw: Callable[[], Figure], path: PathLike) -> None:
    """Draw a figure and write it as SVG, with text that a drawing program can edit."""
    # With a fixed salt and no date, the same figure gives the same bytes.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "gpurecon"}
    with matplotlib.rc_context(settings), whole_file(path) as draft:
        draw().savefig(draft, format="svg", metadata={"Date": None})


def file_stems(names: Sequence[str]) -> list[str]:
    """Return a distinct name for each measure that is safe as the name of a file."""
    stems: list[str] = []
    for name in names:
        stem = re.sub(r"\W", "_", str(name).lower())[:60]
        while stem in stems:
            stem += "_"
        stems.append(stem)
    return stems


def _panel_size(tests: pd.DataFrame, cells: pd.DataFrame, names: list[str]) -> tuple[float, float]:
    """Return the width and height in inches of a panel with room for its title and its groups."""
    lines = [line for name in names for line in _p_lines(tests[tests["measure"] == name])]
    title_width = _INCHES_A_LETTER * max(map(len, lines), default=0)
    groups = [str(group) for group in cells["group"].unique()]
    longest_name = max(map(len, groups), default=0)
    name_width = _INCHES_A_LETTER * longest_name * (longest_name > _LEVEL_LABEL_LETTERS)
    margin = max(0.8, name_width)  # for the y axis, or for the first of the slanted names
    return max(3.0, margin + max(title_width, 0.8 * len(groups))), 3.2 + name_width / 2


def _draw_groups(axes: Axes, cells: pd.DataFrame, means: pd.DataFrame, measure: str) -> None:
    """Draw one measure, with one column of dots for each group."""
    groups = list(dict.fromkeys(cells["group"]))
    for column, group in enumerate(groups):
        colour = _COLOURS[column % len(_COLOURS)]
        values = cells.loc[cells["group"] == group, measure].dropna()
        tested = means.loc[means["group"] == group, measure].dropna()
        if len(cells) > len(means):
            x = column + _spread(len(values), 0.28)
            axes.plot(x, values, "o", color=colour, markersize=3, alpha=0.4, markeredgewidth=0)
        x = column + _spread(len(tested), 0.22)
        axes.plot(x, tested, "o", color=colour, markersize=6, markeredgecolor="white")
        if len(tested):
            axes.hlines(tested.mean(), column - 0.32, column + 0.32, "black", zorder=3)
        if len(tested) > 1:
            axes.errorbar(column, tested.mean(), tested.sem(), color="black", capsize=4, zorder=3)
    labels = [_plain(group) for group in groups]
    slant: dict[str, Any] = {}
    if max(map(len, labels)) > _LEVEL_LABEL_LETTERS:
        slant = {"rotation": 25, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(range(len(groups)), labels, parse_math=False, **slant)
    axes.set_xlim(-0.6, len(groups) - 0.4)
    axes.spines[["top", "right"]].set_visible(False)


def _spread(count: int, half_width: float) -> np.ndarray:
    """Return evenly spaced offsets about 0, which keep the dots of one column apart."""
    return half_width * (2 * (np.arange(count) + 0.5) / max(count, 1) - 1)


def _title_with_p(axes: Axes, tests: pd.DataFrame) -> None:
    """Put the p-values of one measure above its panel."""
    size = "medium" if len(tests) == 1 else "x-small"
    axes.set_title("\n".join(_p_lines(tests)) or "not tested", fontsize=size, parse_math=False)


def _p_lines(tests: pd.DataFrame) -> list[str]:
    """Return a line of text for each test of one measure, or for the least of many."""
    tested = tests.dropna(subset="p")
    prefix = ""
    if len(tested) > _MOST_PAIRS_SHOWN:
        prefix, tested = f"least of {len(tested)}, ", tested.nsmallest(1, "p")
    lines = []
    for test in tested.to_dict("records"):
        pair = f"{prefix}{test['first']} vs {test['second']}: " if len(tests) > 1 else ""
        corrected = f" (Holm: {test['p_holm']:.2g})" if "p_holm" in test else ""
        lines.append(_plain(f"{pair}p = {test['p']:.2g}{corrected}"))
    return lines


def _sizes(cells: int, replicates: int, unit: str) -> str:
    """Return the size of a group in words, such as "15 cells, 5 animals"."""
    counts = {"cell": cells, unit: replicates}
    return ", ".join(f"{count} {noun}{'s' * (count != 1)}" for noun, count in counts.items())


def _plain(text: object) -> str:
    """Return a user's text with blanks for the characters that an SVG file cannot hold."""
    return _NOT_IN_XML.sub(" ", str(text))
