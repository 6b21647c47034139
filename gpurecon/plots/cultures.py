"""Neurons of a culture over their image, and comparisons of groups."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpurecon.plots.figure import Figure
from gpurecon.plots.groups import plot_measures
from gpurecon.plots.overlay import distinct_colours, draw_trees, show_projection
from gpurecon.structures.trees import AXON_TYPE

__all__ = ["plot_culture", "plot_groups"]


def plot_culture(culture: Any) -> Figure:
    """Draw a `Culture`'s image, its neurons in colour, their trees and the intensity profiles.

    Parameters
    ----------
    culture
        From `trace_culture`.

    Returns
    -------
    A matplotlib figure.
    """
    figure = Figure((13, 12.5), layout="constrained")
    plain, neurons, trees, profiles = figure.subplots(2, 2).ravel()
    show_projection(plain, culture.light, dimmed=False)
    forest = culture.forest.in_units("voxel")
    count = len(culture.table)
    # One RGBA colour for each label. Label 0, which belongs to no neuron, is a faint white.
    colours = np.column_stack([distinct_colours(np.arange(-1, count)), np.full(count + 1, 0.6)])
    colours[0] = 1, 1, 1, 0.25
    picture = colours.astype(np.float32)[culture.labels]
    picture[..., 3] *= culture.mask | (culture.somas > 0)  # the background is transparent
    picture[culture.somas > 0, 3] = 0.9
    for axes, title in ((neurons, f"{count} neurons; grey belongs to none"), (trees, "trees")):
        show_projection(axes, culture.light)
        axes.set_title(title)
    neurons.imshow(picture)
    for number, (_, y, x) in enumerate(forest.points[:count], 1):
        neurons.text(x, y, str(number), ha="center", va="center")
    draw_trees(trees, forest.select(forest.types == 0), grey=True)
    draw_trees(trees, forest.select(forest.types > 0), by_length=False)
    channel = forest.provenance["signal"]
    shown = culture.profiles.query(f"channel == {channel}")
    for is_axon, name in ((False, "dendrites"), (True, "axons")):
        rows = shown[(shown["type"] == AXON_TYPE) == is_axon]
        profiles.plot(rows.groupby(rows["distance"].round())["intensity"].mean(), label=name)
    profiles.set(
        xlabel=f"from the soma ({culture.forest.units})", title=f"mean of channel {channel}"
    )
    profiles.legend()
    return figure


def plot_groups(tests: Any, values: Any) -> Figure:
    """Draw each measure by group, from the two tables of `compare_groups`.

    Parameters
    ----------
    tests, values
        From `compare_groups`.

    Returns
    -------
    A matplotlib figure.
    """
    values = values.sort_values("group", kind="stable")
    return plot_measures(tests, values, values)
