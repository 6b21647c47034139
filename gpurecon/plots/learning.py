"""How a training run went."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpurecon.plots.figure import Figure


def plot_learning(history: Sequence[Sequence[float]], projections: np.ndarray) -> Figure:
    """``history`` has rows of step, training loss, validation loss and validation F1."""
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
