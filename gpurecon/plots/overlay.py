"""A tracing over its image, one colour a tree."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm, hsv_to_rgb
from matplotlib.lines import Line2D

from gpurecon.blocks.stored import fill_value, is_sparse, stored_tiles
from gpurecon.errors import InputError
from gpurecon.graphs.traversal import parent_edges
from gpurecon.io.arrays import volume_of_array
from gpurecon.io.atomic import PathLike, whole_file
from gpurecon.plots.figure import Figure
from gpurecon.structures.tree_table import NEURON, PIECE, describe_kinds, neuron_numbers, tree_kinds
from gpurecon.structures.trees import Trees
from gpurecon.structures.volume import Volume

__all__ = ["plot_tracing"]

logger = logging.getLogger(__name__)

LARGEST_PROJECTED = 1024**3  # voxels; reading more would take minutes
_COARSE_VOXELS = 256**3  # about as many as three views have pixels to show
_VIEWS = ((0, 1, 2), (2, 1, 0), (1, 0, 2))  # the axes that each looks along, runs down and across
_MOST_IN_KEY = 8
_MOST_LINES = 200_000  # a picture has too few pixels to show more
_TILE_VOX = 256  # of a sparse store
_SLAB_VOXELS = 1 << 25  # read at once, to bound memory
# The margins are fixed, because a layout engine would draw the figure twice.
_MARGINS = {"left": 0.055, "right": 0.985, "bottom": 0.06, "top": 0.94, "wspace": 0.1}


def plot_tracing(forest: Trees, image: Any = None, *, channel: int | None = None) -> Figure:
    """Draw the image's maximum projection along z, and beside it the trees over that projection.

    Neurons are drawn bold, and loose pieces grey; see `gpurecon.Forest.tree_table`.
    Without an image, the trees are drawn alone. An image of over 1024³ voxels, or one in which
    neurons were followed from seeds, is not read whole: the trees are drawn from three sides, over
    a coarse level of its pyramid if it has one.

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
    volume = None if image is None else volume_of_array(image)
    units = {"um": "µm", "voxel": "voxels", None: "units"}[forest.units]
    title = f"{forest.cable_length:,.0f} {units} of cable\n{describe_kinds(forest)}"
    if volume is not None and not is_projected(forest, volume.shape):
        return _three_views(forest, volume, channel, title, units)
    figure = Figure(figsize=(14, 7.3))
    figure.subplots_adjust(**_MARGINS)
    if volume is None:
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


def is_projected(forest: Trees, shape: Sequence[int]) -> bool:
    """Return whether the whole image, of that shape, may be read to draw a tracing over it."""
    is_followed = "following" in forest.provenance and shape[0] > 1
    return math.prod(shape) <= LARGEST_PROJECTED and not is_followed


def _three_views(
    forest: Trees, volume: Volume, channel: int | None, title: str, units: str
) -> Figure:
    """Draw the trees as seen along z, y and x, over the projections of a coarse level."""
    coarse = _coarse_level(volume, channel)
    corners = Trees(np.array([(0, 0, 0), volume.shape]) - 0.5, np.full(2, -1), units="voxel")
    if forest.units == "um":
        size = forest.voxel_size or volume.full_voxel_size
        corners = replace(corners, origin=forest.origin).in_units("um", size)
    low, high = corners.points

    # The view along z has that along x to its right, and that along y below it.
    depth, height, width = np.maximum(high - low, 0.15 * (high - low).max())
    figure = Figure(figsize=(13, 13 * np.clip((height + depth) / (width + depth), 0.4, 1.2)))
    figure.subplots_adjust(0.07, 0.06, 0.98, 0.98, 0.14, 0.14)
    grid = figure.subplots(2, 2, width_ratios=[width, depth], height_ratios=[height, depth])
    for axes, (along, down, across) in zip(grid.flat, _VIEWS, strict=False):
        axes.set(facecolor="black", xlabel=f"{'zyx'[across]} ({units})")
        axes.set(ylabel=f"{'zyx'[down]} ({units})")
        if coarse is not None:
            projection = project(coarse.transpose(along, down, across))
            show_projection(
                axes, projection, extent=(low[across], high[across], high[down], low[down])
            )
        draw_by_kind(axes, replace(forest, points=forest.points[:, [along, down, across]]))
    _add_key(grid[1, 1], forest, title, units)
    return figure


def _coarse_level(volume: Volume, channel: int | None) -> np.ndarray | None:
    """Read the finest level that is small enough. There may be none, or it may be unreadable."""
    own_level = volume.part.level if volume.part else 0
    try:
        for number in range(own_level, volume.levels):
            level = volume if number == own_level else volume.level(number)
            if math.prod(level.shape) <= _COARSE_VOXELS:
                pixels = level.channel(channel)
                return np.asarray(pixels.cpu() if hasattr(pixels, "cpu") else pixels)
    except InputError as error:  # which must not cost the tracing
        logger.warning("%s; the picture shows the trees alone", error)
    return None


def _add_key(axes: Axes, forest: Trees, title: str, units: str) -> None:
    """Fill a panel with the title, and with the colours of the longest of the user's neurons."""
    axes.set_axis_off()
    axes.text(0, 1, title.replace(", ", ",\n"), va="top", transform=axes.transAxes)
    numbers, lengths, colours = neuron_numbers(forest), forest.tree_lengths(), _tree_colours(forest)
    longest = np.argsort(-lengths * (numbers > 0), kind="stable")[:_MOST_IN_KEY]
    labels = {tree: f"neuron {numbers[tree]}: {lengths[tree]:,.0f} {units}" for tree in longest}
    handles = [
        Line2D([], [], color=colours[tree], label=labels[tree])
        for tree in np.sort(longest[numbers[longest] > 0])
    ]
    if handles:
        axes.legend(
            handles=handles, loc="lower left", facecolor="black", labelcolor="white", framealpha=1
        )


def show_projection(
    axes: Axes, projection: np.ndarray, *, dimmed: bool = True, extent: Any = None
) -> None:
    """Show a (y, x) image in grey. ``dimmed`` darkens it, so that what is drawn on it shows."""
    low, high = np.quantile(projection, [0.01, 0.999])
    white = low + (3 if dimmed else 1) * (high - low)
    # A gamma under 1 keeps faint neurites visible beside a bright soma.
    axes.imshow(projection, "gray", PowerNorm(0.6, low, white), extent=extent)


def distinct_colours(numbers: np.ndarray) -> np.ndarray:
    """Return (n, 3) RGB colours. Hues step by the golden angle, so close numbers differ widely."""
    hues = (0.3 + 0.618 * numbers) % 1
    return hsv_to_rgb(np.column_stack([hues, np.full_like(hues, 0.8), np.ones_like(hues)]))


def draw_by_kind(axes: Axes, forest: Trees) -> None:
    """Draw the trees as seen along z: loose pieces grey, fibres in colour, and neurons bold."""
    kinds = tree_kinds(forest)
    widths = np.select([kinds == NEURON, kinds == PIECE], [1.4, 0.6], 0.9)
    _draw(axes, forest, _tree_colours(forest), widths)


def _tree_colours(forest: Trees) -> np.ndarray:
    """Return grey for each loose piece, and for each other tree a colour by its rank in length."""
    ranks = np.argsort(np.argsort(-forest.tree_lengths(), kind="stable"))
    return np.where((tree_kinds(forest) == PIECE)[:, None], 0.6, distinct_colours(ranks))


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
    if is_sparse(image):
        projection = _project_stored_tiles(image)
        return np.nan_to_num(projection, copy=False, nan=missing, posinf=missing, neginf=missing)
    planes_at_once = max(_SLAB_VOXELS // (image.shape[1] * image.shape[2]), 1)
    maxima = []
    for z in range(0, image.shape[0], planes_at_once):
        slab = image[z : z + planes_at_once]
        maxima.append(np.fmax.reduce(np.asarray(slab.cpu() if hasattr(slab, "cpu") else slab), 0))
        del slab  # before the next one is read
    projection = np.fmax.reduce(maxima, 0).astype(float)
    return np.nan_to_num(projection, copy=False, nan=missing, posinf=missing, neginf=missing)


def _project_stored_tiles(image: Any) -> np.ndarray:
    """Return the maximum along z of a sparse store, reading only the tiles that it holds."""
    projection = np.full(image.shape[1:], np.nan)
    planes_read = np.zeros(image.shape[1:], np.int32)
    for tile in stored_tiles(image, _TILE_VOX):
        block, area = np.asarray(image[tile.core]), tile.core[1:]
        projection[area] = np.fmax(projection[area], np.fmax.reduce(block, 0))
        planes_read[area] += len(block)
    has_gap = planes_read < image.shape[0]
    return np.fmax(projection, fill_value(image, _TILE_VOX), out=projection, where=has_gap)
