"""Sholl profiles and Strahler statistics."""

from __future__ import annotations

from typing import Any

from matplotlib.ticker import MaxNLocator

from gpurecon.plots.figure import Figure

__all__ = ["plot_measurements"]

_MOST_IN_LEGEND = 10  # matplotlib's colours repeat after ten
_STRAHLER_PANELS = ("segment_share", "branch_share", "length_share")


def plot_measurements(measurements: Any) -> Figure:
    """Draw the Sholl profiles of `Measurements`, and the shares of each Strahler order.

    Parameters
    ----------
    measurements
        From `measure`.

    Returns
    -------
    A matplotlib figure.
    """
    figure = Figure(figsize=(11, 7), layout="constrained")
    axes = figure.subplot_mosaic([["sholl"] * 3, list(_STRAHLER_PANELS)])
    profiles = dict(list(measurements.sholl.groupby("file", sort=False)))
    for number, (name, rows) in enumerate(measurements.strahler.groupby("file", sort=False)):
        for panel in _STRAHLER_PANELS:
            axes[panel].semilogy(rows["order"], rows[panel].clip(1e-6), ".-", color=f"C{number}")
        if name in profiles:
            axes["sholl"].plot(
                "radius",
                "crossings",
                ".-",
                data=profiles[name],
                markersize=3,
                color=f"C{number}",
                label=f" {name}",
            )
    units = " or ".join(sorted(set(measurements.summary["units"]))).replace("um", "µm")
    axes["sholl"].set(
        xlabel=f"radius ({units.replace('unknown', 'file units')})", ylabel="crossings"
    )
    if 0 < len(profiles) <= _MOST_IN_LEGEND:
        for text in axes["sholl"].legend(fontsize="small").get_texts():
            text.set_parse_math(False)  # a file's name may hold dollar signs
    for panel in _STRAHLER_PANELS:
        axes[panel].set(xlabel="Strahler order", ylabel=panel.replace("_", " "))
        axes[panel].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
