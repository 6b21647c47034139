"""Outlines of nuclei over their image."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch
from skimage.segmentation import find_boundaries

from gpurecon.plots.figure import Figure
from gpurecon.plots.overlay import distinct_colours, show_projection
from gpurecon.runtime.devices import host_array
from gpurecon.structures.volume import as_volume

__all__ = ["plot_nuclei"]

_COLOURS = {"neuron": "limegreen", "glia": "gold", "perivascular": "magenta"}
_WIDEST = 2048  # pixels; more than a screen shows


def plot_nuclei(nuclei: Any, image: Any = None) -> Figure:
    """Three planes and a side view of `Nuclei`, with outlines by type, over the nuclear channel.

    Nuclei of no known type each get a colour of their own. A wide stack shows its middle.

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
    stain = None if image is None else as_volume(image).channel(nuclei.provenance["nuclear"])
    colours = np.ones((len(table) + 1, 4))
    colours[:-1, :3] = distinct_colours(np.arange(len(table)))
    for name, colour in _COLOURS.items():
        colours[:-1][table["type"] == name] = to_rgba_array(colour)
    y, x = (slice(max(n - _WIDEST, 0) // 2, (n + _WIDEST) // 2) for n in labels.shape[1:])
    centres = nuclei.centres if len(table) else np.zeros((1, 2))
    planes = np.quantile(centres[:, 0], [0.2, 0.5, 0.8], method="nearest").round().astype(int)
    row = round(np.quantile(centres[:, 1], 0.5, method="nearest"))
    views = [(f"plane {z}", (z, y, x)) for z in planes] + [(f"row {row}", (slice(None), row, x))]
    figure = Figure((13, 12), layout="constrained")
    for axes, (title, view) in zip(figure.subplots(2, 2).ravel(), views, strict=True):
        section = np.asarray(labels[view]).astype(np.int64)
        pixels = section > 0 if stain is None else host_array(stain[view])
        show_projection(axes, np.nan_to_num(np.asarray(pixels, float)), dimmed=False)
        zoom = max(600 // max(section.shape), 1)  # keeps outlines thin around small nuclei
        section = section.repeat(zoom, 0).repeat(zoom, 1)
        outline = colours[np.searchsorted(table["label"], section)]
        outline[..., 3] = find_boundaries(section, mode="inner") & (section > 0)
        axes.imshow(outline, extent=axes.images[0].get_extent())
        axes.set_title(title)
    axes.set_aspect(_side_aspect(nuclei))
    present = [name for name in _COLOURS if (table["type"] == name).any()]
    if present:
        figure.legend(handles=[Patch(color=_COLOURS[name], label=name) for name in present])
    return figure


def _side_aspect(nuclei: Any) -> float:
    """True proportions if the voxel size is known; else those of the working grid."""
    if nuclei.units == "um":
        return float(nuclei.scale[0] / nuclei.scale[2])
    depth, _, width = nuclei.provenance.get("scale", (1, 1, 1))
    return float(width / depth)
