"""Sholl profiles and Strahler statistics."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gpurecon.plots.figure import Figure

__all__ = ["plot_measurements"]

_MOST_IN_LEGEND = 10  # matplotlib's colours repeat after ten
_STRAHLER_PANELS = ("segment_share", "branch_share", "length_share")


def plot_measurements(measurements: Any) -> Figure:
    """Draw the Sholl profiles of `Measurements`, and the shares of each Strahler order.

    Tracings in different units get a Sholl panel each.

    Parameters
    ----------
    measurements
        From `measure`.

    Returns
    -------
    A matplotlib figure.
    """
    files = measurements.summary["file"]
    colours = {name: f"C{number}" for number, name in enumerate(files)}
    # Lengths in different units must not share an axis. The shares below have no unit.
    files_by_units = dict(list(files.groupby(measurements.length_units(), sort=False)))
    sholl_panels = list(files_by_units) or ["unstated units"]
    figure = Figure(figsize=(11, 3.5 * (len(sholl_panels) + 1)), layout="constrained")
    axes = figure.subplot_mosaic([*([units] * 3 for units in sholl_panels), list(_STRAHLER_PANELS)])
    for units in sholl_panels:
        sholl = measurements.sholl[measurements.sholl["file"].isin(files_by_units.get(units, []))]
        _draw_sholl(axes[units], sholl, colours)
        axes[units].set(xlabel=f"radius ({units})", ylabel="crossings")
    for name, rows in measurements.strahler.groupby("file", sort=False):
        for panel in _STRAHLER_PANELS:
            axes[panel].semilogy(rows["order"], rows[panel].clip(1e-6), ".-", color=colours[name])
    for panel in _STRAHLER_PANELS:
        axes[panel].set(xlabel="Strahler order", ylabel=panel.replace("_", " "))
        axes[panel].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _draw_sholl(axes: Axes, sholl: Any, colours: dict[str, str]) -> None:
    """Draw the Sholl profile of each file in the table, with a legend if they are few."""
    profiles = sholl.groupby("file", sort=False)
    for name, rows in profiles:
        style: dict[str, Any] = {"markersize": 3, "color": colours[name], "label": f" {name}"}
        axes.plot(rows["radius"], rows["crossings"], ".-", **style)
    if 0 < len(profiles) <= _MOST_IN_LEGEND:
        for text in axes.legend(fontsize="small").get_texts():
            text.set_parse_math(False)  # a file's name may hold dollar signs
