"""Outlines of nuclei over their image."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch
from skimage.segmentation import find_boundaries

from gpurecon.io.arrays import volume_of_array
from gpurecon.plots.figure import Figure
from gpurecon.plots.overlay import distinct_colours, show_projection
from gpurecon.runtime.devices import host_array

__all__ = ["plot_nuclei"]

_COLOURS = {"neuron": "limegreen", "glia": "gold", "perivascular": "magenta"}
_OTHER_COLOURS = (
    "cyan",
    "orange",
    "violet",
    "yellow",
    "dodgerblue",
    "springgreen",
    "pink",
    "white",
)
_UNRESOLVED_COLOUR = "red"
_WIDEST = 2048  # pixels; more than a screen shows


def plot_nuclei(nuclei: Any, image: Any = None) -> Figure:
    """Draw the outlines of `Nuclei` over the nuclear channel, coloured by type.

    A stack shows three planes and a side view. Nuclei of no known type each get a colour of their
    own, and unresolved tissue is outlined in red. A wide image shows the part around its most
    central nucleus.

    Parameters
    ----------
    nuclei
        From `count_nuclei`.
    image
        A `Volume` or an array.

    Returns
    -------
    A matplotlib figure.
    """
    labels, table = nuclei.labels, nuclei.table
    stain = None if image is None else volume_of_array(image).channel(nuclei.provenance["nuclear"])
    colours = np.ones((len(table) + 1, 4))
    colours[:-1, :3] = distinct_colours(np.arange(len(table)))
    legend = _type_colours(set(table["type"]))
    for name, colour in legend.items():
        colours[:-1][table["type"] == name] = to_rgba_array(colour)
    views = _views(nuclei)
    figure = Figure((13, 12), layout="constrained")
    panels = figure.subplots(*(1, 1) if nuclei.is_plane else (2, 2), squeeze=False).ravel()
    for axes, (title, view) in zip(panels, views, strict=True):
        section = np.asarray(labels[view]).astype(np.int64)
        pixels = section > 0 if stain is None else host_array(stain[view])
        show_projection(axes, np.nan_to_num(np.asarray(pixels, float)), dimmed=False)
        zoom = max(600 // max(section.shape), 1)  # keeps outlines thin around small nuclei
        section = section.repeat(zoom, 0).repeat(zoom, 1)
        outline = colours[np.searchsorted(table["label"], section)]
        outline[..., 3] = find_boundaries(section, mode="inner") & (section > 0)
        axes.imshow(outline, extent=axes.images[0].get_extent())
        if nuclei.unresolved is not None and (tissue := nuclei.unresolved[view]).any():
            # The rim closes the contour where the tissue meets the image's edge.
            rows, columns = (np.arange(-1, side + 1) for side in tissue.shape)
            with_rim = np.pad(tissue, 1)
            axes.set_autoscale_on(False)
            axes.contour(columns, rows, with_rim, [0.5], colors=_UNRESOLVED_COLOUR)
            legend["unresolved tissue"] = _UNRESOLVED_COLOUR
        axes.set_title(title)
    if not nuclei.is_plane:
        panels[-1].set_aspect(_side_aspect(nuclei))
    if legend:
        figure.legend(handles=[Patch(color=colour, label=name) for name, colour in legend.items()])
    return figure


def _type_colours(types: set[str]) -> dict[str, str]:
    """Give a colour to each known type that is present."""
    others = sorted(types - {*_COLOURS, "unknown"})
    usual = {name: colour for name, colour in _COLOURS.items() if name in types}
    return usual | dict(zip(others, itertools.cycle(_OTHER_COLOURS)))


def _views(nuclei: Any) -> list[tuple[str, tuple[Any, ...]]]:
    """Return the title and the index of each section to show, chosen where the nuclei are."""
    shape, centres = np.array(nuclei.labels.shape), nuclei.centres
    if not len(centres):
        centres = (shape // 2)[None]
    # A large image is shown around its most central nucleus.
    middle = centres[np.abs(centres - np.median(centres, axis=0)).sum(1).argmin()].astype(int)
    starts = np.minimum(middle - _WIDEST // 2, shape - _WIDEST).clip(0)
    depth, y, x = (slice(start, start + _WIDEST) for start in starts.tolist())
    centres = centres[((centres >= starts) & (centres < starts + _WIDEST)).all(1)]
    if nuclei.is_plane:
        return [("", (0, y, x))]
    planes = np.quantile(centres[:, 0], [0.2, 0.5, 0.8], method="nearest").round().astype(int)
    row = round(np.quantile(centres[:, 1], 0.5, method="nearest"))
    return [*((f"plane {z}", (z, y, x)) for z in planes), (f"row {row}", (depth, row, x))]


def _side_aspect(nuclei: Any) -> float:
    """Return the true proportions if the voxel size is known, and else the working grid's."""
    if nuclei.units == "um":
        return float(nuclei.scale[0] / nuclei.scale[2])
    depth, _, width = nuclei.provenance.get("scale", (1, 1, 1))
    return float(width / depth)
