"""Labelled voxels over their image."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpurecon.io.arrays import volume_of_array
from gpurecon.plots.figure import Figure
from gpurecon.plots.overlay import distinct_colours, draw_trees, project, show_projection
from gpurecon.structures.voxels import Voxels

__all__ = ["plot_tissue"]


def plot_tissue(tissue: Any, image: Any, *, channel: int | None = None) -> Figure:
    """Draw a `Tissue`'s image, its mask coloured by class, its neurons and trees, seen along z.

    Parameters
    ----------
    tissue
        From `segment`.
    image
        A `Volume` or an array.
    channel
        Which of several, from 0.

    Returns
    -------
    A matplotlib figure.
    """
    segmentation = tissue.segmentation
    projection = project(volume_of_array(image).channel(channel))
    figure = Figure((13, 12), layout="constrained")
    plain, classes, neurons, trees = figure.subplots(2, 2).ravel()
    show_projection(plain, projection, dimmed=False)
    plain.set_title("maximum projection")
    for axes, title, values in (
        (classes, "mask, by K-means class", segmentation.voxel_class + 1),
        (neurons, f"{len(tissue.table)} neurons", tissue.neuron),
    ):
        show_projection(axes, projection)
        colours = _brightest_labels(segmentation.voxels, values, segmentation.brightness)
        axes.imshow(colours, interpolation="nearest")
        axes.set_title(title)
    show_projection(trees, projection)
    draw_trees(trees, tissue.forest.in_units("voxel"))
    trees.set_title("trees")
    return figure


def _brightest_labels(voxels: Voxels, labels: np.ndarray, brightness: np.ndarray) -> np.ndarray:
    """Return a (y, x, RGBA) picture with the colour of the brightest labelled voxel along z."""
    picture = np.zeros((*voxels.shape[1:], 4), np.float32)
    rows = np.flatnonzero(labels)
    rows = rows[np.argsort(brightness[rows], kind="stable")]  # the brightest are written last
    _, y, x = voxels.points[rows].T
    picture[y, x, :3] = distinct_colours(labels[rows] - 1)
    picture[y, x, 3] = 0.75
    return picture
