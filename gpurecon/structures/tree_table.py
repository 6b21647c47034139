"""The table of a tracing's trees, which sets neurons apart from loose pieces."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gpurecon.structures.trees import Trees

KINDS = NEURON, FIBRE, PIECE = "neuron", "fibre", "piece"
_LEAST_FIBRE_SHARE = 0.1  # of the longest tree's cable. It only names trees, and drops none.


def tree_table(forest: Trees) -> pd.DataFrame:
    """Return the table that `gpurecon.Forest.tree_table` describes."""
    roots = forest.roots[np.argsort(forest.tree_labels()[forest.roots])]
    numbers = neuron_numbers(forest)
    return pd.DataFrame(
        {
            "tree": np.arange(len(roots)) + 1,
            "kind": tree_kinds(forest),
            "probability": forest.tree_probabilities(),
            "cable_length": forest.tree_lengths(),
            **dict(zip("zyx", forest.points[roots].T, strict=True)),
            "units": forest.units,
            **({"neuron": numbers} if numbers.any() else {}),
        }
    )


def tree_kinds(forest: Trees) -> np.ndarray:
    """Return one of `KINDS` for each tree."""
    has_soma = np.bincount(forest.tree_labels(), forest.is_soma) > 0
    lengths = forest.tree_lengths()
    is_long = lengths >= _LEAST_FIBRE_SHARE * lengths.max(initial=0)
    return np.select([has_soma | (neuron_numbers(forest) > 0), is_long], [NEURON, FIBRE], PIECE)


def describe_kinds(forest: Trees) -> str:
    """Return a text such as ``2 neurons with 91% of the cable, 14 loose pieces with 9%``."""
    kinds, lengths = tree_kinds(forest), forest.tree_lengths()
    parts: list[str] = []
    for kind, noun in zip(KINDS, ("neuron", "fibre", "loose piece"), strict=True):
        if count := int((kinds == kind).sum()):
            share = lengths[kinds == kind].sum() / (lengths.sum() or 1)
            holds = f" with {share:.0%}{'' if parts else ' of the cable'}"
            parts.append(f"{count} {noun}{'s' * (count != 1)}{holds * (count < len(kinds))}")
    return ", ".join(parts) or "no trees"


def neuron_numbers(forest: Trees) -> np.ndarray:
    """Return the number that the user gave to each tree, or 0."""
    numbers = np.zeros(len(forest.roots), np.int64)
    if forest.neuron is not None:
        np.maximum.at(numbers, forest.tree_labels(), forest.neuron)
    return numbers
