"""A tracing over its image, one colour a tree."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm, hsv_to_rgb

from gpurecon.graphs.traversal import parent_edges
from gpurecon.io.atomic import PathLike, whole_file
from gpurecon.plots.figure import Figure
from gpurecon.structures.tree_table import NEURON, PIECE, describe_kinds, tree_kinds
from gpurecon.structures.trees import Trees
from gpurecon.structures.volume import as_volume

__all__ = ["plot_tracing"]

LARGEST_PROJECTED = 1024**3  # voxels; reading more would take minutes
_MOST_LINES = 200_000  # a picture has too few pixels to show more
_SLAB_VOXELS = 1 << 25  # read at once, to bound memory
# The margins are fixed, because a layout engine would draw the figure twice.
_MARGINS = {"left": 0.055, "right": 0.985, "bottom": 0.06, "top": 0.94, "wspace": 0.1}


def plot_tracing(forest: Trees, image: Any = None, *, channel: int | None = None) -> Figure:
    """Draw the image's maximum projection along z, and beside it the trees over that projection.

    Neurons are drawn bold, and loose pieces grey; see `gpurecon.Forest.tree_table`.
    Without an image, or with one of over 1024³ voxels, the trees are drawn alone.

    Parameters
    ----------
    forest
        A `Forest`.
    image
        A `Volume` or an array.
    channel
        Which of several, from 0.

    Returns
    -------
    A matplotlib figure.
    """
    volume = None if image is None else as_volume(image)
    figure = Figure(figsize=(14, 7.3))
    figure.subplots_adjust(**_MARGINS)
    units = {"um": "µm", "voxel": "voxels", None: "units"}[forest.units]
    title = f"{forest.cable_length:,.0f} {units} of cable\n{describe_kinds(forest)}"
    if volume is None or np.prod(volume.shape, dtype=float) > LARGEST_PROJECTED:
        axes = figure.subplots()
        axes.set_facecolor("black")
    else:
        if forest.units == "um":
            forest = forest.in_units("voxel", forest.voxel_size or volume.full_voxel_size)
        projection = project(volume.channel(channel))
        plain, axes = figure.subplots(1, 2)
        show_projection(plain, projection, dimmed=False)
        plain.set_title("maximum projection")
        show_projection(axes, projection)
    draw_by_kind(axes, forest)
    axes.set_title(title, fontsize=10)
    return figure


def show_projection(axes: Axes, projection: np.ndarray, *, dimmed: bool = True) -> None:
    """Show a (y, x) image in grey. ``dimmed`` darkens it, so that what is drawn on it shows."""
    low, high = np.quantile(projection, [0.01, 0.999])
    white = low + (3 if dimmed else 1) * (high - low)
    # A gamma under 1 keeps faint neurites visible beside a bright soma.
    axes.imshow(projection, "gray", PowerNorm(0.6, low, white))


def distinct_colours(numbers: np.ndarray) -> np.ndarray:
    """Return (n, 3) RGB colours. Hues step by the golden angle, so close numbers differ widely."""
    hues = (0.3 + 0.618 * numbers) % 1
    return hsv_to_rgb(np.column_stack([hues, np.full_like(hues, 0.8), np.ones_like(hues)]))


def draw_by_kind(axes: Axes, forest: Trees) -> None:
    """Draw the trees as seen along z: loose pieces grey, fibres in colour, and neurons bold."""
    kinds = tree_kinds(forest)
    ranks = np.argsort(np.argsort(-forest.tree_lengths(), kind="stable"))
    colours = np.where((kinds == PIECE)[:, None], 0.6, distinct_colours(ranks))
    widths = np.select([kinds == NEURON, kinds == PIECE], [1.4, 0.6], 0.9)
    _draw(axes, forest, colours, widths)


def draw_trees(axes: Axes, forest: Trees, *, by_length: bool = True, grey: bool = False) -> None:
    """Draw the trees as seen along z, with a dot at each root.

    Their colours follow their rank in length if ``by_length``, and else their order.
    """
    ranks = np.argsort(np.argsort(-forest.tree_lengths() * by_length, kind="stable"))
    colours = np.full((len(ranks), 3), 0.8) if grey else distinct_colours(ranks)
    _draw(axes, forest, colours, np.full(len(ranks), 0.9))


def _draw(axes: Axes, forest: Trees, colours: np.ndarray, widths: np.ndarray) -> None:
    """Draw each tree in its own colour and line width."""
    edges, tree = drawn_edges(forest.parent), forest.tree_labels()
    edge_tree, root_tree = tree[edges[:, 0]], tree[forest.roots]
    lines = forest.points[edges][:, :, :0:-1]  # (m, 2 ends, x and y)
    axes.add_collection(
        LineCollection(lines, colors=colours[edge_tree], linewidths=widths[edge_tree])
    )
    _, y, x = forest.points[forest.roots].T
    axes.scatter(x, y, s=(3.3 * widths[root_tree]) ** 2, c=colours[root_tree])
    axes.set_aspect("equal")
    if not axes.images:
        axes.autoscale_view()
        axes.invert_yaxis()


def drawn_edges(parent: np.ndarray) -> np.ndarray:
    """Return the (m, 2) pairs of rows between which to draw lines.

    These are the edges. In a large forest, every k-th node is joined to its k-th ancestor instead.
    """
    if len(parent) <= _MOST_LINES:
        return parent_edges(parent)
    step = math.ceil(len(parent) / _MOST_LINES)
    ancestors = rows = np.arange(0, len(parent), step)
    for _ in range(step):
        ancestors = np.where(parent[ancestors] < 0, ancestors, parent[ancestors])
    return np.column_stack([rows, ancestors])


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure as a PNG file, with light compression for speed."""
    with whole_file(path) as draft:
        figure.savefig(draft, format="png", dpi=110, pil_kwargs={"compress_level": 3})


def project(image: Any, missing: float = 0.0) -> np.ndarray:
    """Return the maximum along z of a (z, y, x) array or tensor, which is read in slabs.

    NaN voxels are ignored. Where the maximum is not finite, the result is ``missing``.
    """
    planes_at_once = max(_SLAB_VOXELS // (image.shape[1] * image.shape[2]), 1)
    maxima = []
    for z in range(0, image.shape[0], planes_at_once):
        slab = image[z : z + planes_at_once]
        maxima.append(np.fmax.reduce(np.asarray(slab.cpu() if hasattr(slab, "cpu") else slab), 0))
        del slab  # before the next one is read
    projection = np.fmax.reduce(maxima, 0).astype(float)
    return np.nan_to_num(projection, copy=False, nan=missing, posinf=missing, neginf=missing)
