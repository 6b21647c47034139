"""The matrix of neurons by brain regions, and a neuron over the outline of its atlas."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm

from gpurecon.plots.figure import Figure
from gpurecon.structures.trees import APICAL_TYPE, DENDRITE_TYPE, Trees

__all__ = ["plot_regions"]

_MOST_NEURONS = 50  # rows of the matrix whose labels can still be read
_MOST_REGIONS = 45  # and columns
_LONGEST_LABEL = 40  # characters
_COLOUR_RANGE = 1000  # the ratio of the longest axon to the shortest that gets its own colour
_UM_A_MM = 1000
_SIDE_NAMES = {"a": "anterior", "p": "posterior", "s": "superior", "i": "inferior"}
_SIDE_NAMES |= {"l": "left", "r": "right"}
# Each view's sides, from left to right and from top to bottom on the page.
_VIEWS = {"From above": ("lr", "ap"), "From the left": ("ap", "si"), "From behind": ("lr", "si")}
_DENDRITE_TYPES = (DENDRITE_TYPE, APICAL_TYPE)


def plot_regions(regions: Any, depth: int | None = None) -> Figure:
    """Draw the axon length of each neuron in each region and hemisphere, as a matrix.

    Only the neurons and the regions with the most axon are shown. The title says if there are more.

    Parameters
    ----------
    regions
        From `measure_regions`.
    depth
        The depth in the ontology, in place of the one that it was given.

    Returns
    -------
    A matplotlib figure.
    """
    whole = regions.matrix(depth)
    longest = np.argsort(-whole.sum(axis=1).to_numpy(), kind="stable")[:_MOST_NEURONS]
    matrix = whole.iloc[np.sort(longest), :_MOST_REGIONS]
    figure = Figure(figsize=(11, 2.4 + 0.2 * len(matrix)), layout="constrained")
    axes = figure.subplots()
    if matrix.empty:
        axes.set_axis_off()
        axes.set_title("There is no axon.")
        return figure

    lengths_mm = np.ma.masked_equal(matrix.to_numpy(float) / _UM_A_MM, 0)
    scale = LogNorm(lengths_mm.max() / _COLOUR_RANGE, lengths_mm.max())
    cells = axes.imshow(lengths_mm, "viridis_r", scale, aspect="auto", interpolation="nearest")
    figure.colorbar(cells, label="axon (mm)", aspect=10 + len(matrix) / 2, pad=0.01)
    columns = [
        acronym[:_LONGEST_LABEL] + ("" if hemisphere == "unknown" else f", {hemisphere}")
        for acronym, hemisphere in matrix.columns
    ]
    rows = [f"{file[-_LONGEST_LABEL:]}, {neuron}" for file, neuron in matrix.index]
    # A name may hold dollar signs.
    axes.set_xticks(range(len(columns)), columns, rotation=90, fontsize="small", parse_math=False)
    axes.set_yticks(range(len(rows)), rows, fontsize="small", parse_math=False)
    if matrix.shape != whole.shape:
        axes.set_title(
            f"The {len(rows)} of {len(whole)} neurons and the {len(columns)} of {whole.shape[1]} "
            "columns with the most axon",
            fontsize="medium",
        )
    return figure


class Outline:
    """An atlas's silhouettes along its three axes, which the pictures of all neurons share."""

    def __init__(self, atlas: Any) -> None:
        preview, step = atlas.preview()
        self.orientation = atlas.orientation[::-1]  # as z, y, x
        # An empty border closes the contour where the brain touches the face of the volume.
        self.silhouettes = [np.pad((preview != 0).any(axis), 1) for axis in range(3)]
        self.ticks_mm = [
            np.arange(-1, count + 1) * step * side / _UM_A_MM
            for count, side in zip(preview.shape, atlas.voxel_size, strict=True)
        ]

    def axis_between(self, sides: str) -> int:
        """Return which of z, y and x runs between two sides, such as ``"lr"``."""
        return next(axis for axis, letter in enumerate(self.orientation) if letter in sides)


def plot_neuron(tree: Trees, outline: Outline) -> Figure:
    """Draw a neuron in atlas space from three sides: dendrites in red, and other cable in blue."""
    figure = Figure(figsize=(11, 4), layout="constrained")
    points_mm = tree.points / _UM_A_MM
    children = np.flatnonzero(tree.parent >= 0)
    edges = np.stack([points_mm[children], points_mm[tree.parent[children]]], 1)  # (m, 2, 3)
    is_dendrite = np.isin(tree.types[children], _DENDRITE_TYPES)
    somas = points_mm[tree.is_soma & (tree.parent < 0)]

    for axes, (title, sides) in zip(figure.subplots(1, 3), _VIEWS.items(), strict=True):
        across, down = (outline.axis_between(pair) for pair in sides)
        silhouette = outline.silhouettes[3 - across - down]  # its axes are in the order z, y, x
        silhouette = silhouette if down < across else silhouette.T
        grid = outline.ticks_mm[across], outline.ticks_mm[down]
        axes.contourf(*grid, silhouette, [0.5, 1.5], colors="0.94")
        axes.contour(*grid, silhouette, [0.5], colors="0.6", linewidths=0.8)
        for chosen, colour in ((~is_dendrite, "C0"), (is_dendrite, "C3")):
            lines = edges[chosen][:, :, [across, down]]
            axes.add_collection(LineCollection(list(lines), colors=colour, linewidths=0.6))
        axes.plot(somas[:, across], somas[:, down], "ko", markersize=3)
        axes.autoscale()  # so that cable far outside the atlas shows too
        axes.set(title=title, aspect="equal")
        for axis, index, pair in zip((axes.xaxis, axes.yaxis), (across, down), sides, strict=True):
            first, last = pair[0], pair[1]
            counts_from_first = outline.orientation[index] == first
            is_vertical = axis is axes.yaxis
            axis.set_inverted(counts_from_first == is_vertical)
            start, end = (last, first) if is_vertical else (first, last)  # as the label is read
            axis.set_label_text(f"{_SIDE_NAMES[start]} ← {'zyx'[index]} (mm) → {_SIDE_NAMES[end]}")
    return figure
