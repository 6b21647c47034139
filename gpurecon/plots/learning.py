"""Figures of a training run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from gpurecon.plots.figure import Figure
from gpurecon.plots.overlay import draw_trees, project, show_projection
from gpurecon.structures.trees import Trees


def plot_learning(history: Sequence[Sequence[float]], projections: np.ndarray) -> Figure:
    """Draw the learning curves, above a picture of the validation patches' ``projections``.

    ``history`` has rows of step, training loss, validation loss and validation F1.
    """
    step, training, validation, f1 = np.transpose(history)
    figure = Figure(figsize=(11, 8), layout="constrained")
    axes = figure.subplot_mosaic("ab;cc")
    axes["a"].plot(step, training, ".-", step, validation, ".-")
    axes["a"].legend(["training", "validation"])
    axes["a"].set(xlabel="step", ylabel="loss")
    axes["b"].plot(step, f1, ".-")
    axes["b"].set(xlabel="step", ylabel="validation F1")
    axes["c"].imshow(projections, cmap="gray")
    axes["c"].set(title="validation patches: image, target, prediction", xticks=[], yticks=[])
    return figure


def plot_before_and_after(
    image: np.ndarray, labels: np.ndarray, tracings: Mapping[str, Trees]
) -> Figure:
    """Draw a (z, y, x) image with its (n, 3) labelled points, then with each titled tracing."""
    figure = Figure(figsize=(15, 5.6), layout="constrained")
    projection = project(image)
    first, *others = figure.subplots(1, 1 + len(tracings), sharex=True, sharey=True)
    show_projection(first, projection)
    first.plot(
        labels[:, 2], labels[:, 1], ".", markersize=0.8, color="yellow", scalex=False, scaley=False
    )
    first.set_title("your labels")
    for axes, (title, forest) in zip(others, tracings.items(), strict=True):
        show_projection(axes, projection)
        draw_trees(axes, forest)
        axes.set_title(title)
    return figure
