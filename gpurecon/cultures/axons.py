"""Which of a neuron's neurites is its axon."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from gpurecon.errors import InputError
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import AXON_TYPE

_MARKER_CONTRAST = 1.5  # over the median of the other neurites; fitted on generated cultures
_LENGTH_CONTRAST = 2.0  # over the next longest: the usual criterion for a polarised neuron
_MARKER_FLOOR = 0.05  # of the brightest neurite, so that a ratio does not divide by noise
_NEAREST_VOX = 15.0  # from a user's point to the neurite that it names


def with_axons(
    forest: Forest,
    profiles: pd.DataFrame,
    channels: tuple[int | None, int | None],
    span: float,
    points: np.ndarray | None = None,
) -> tuple[Forest, dict[int, str]]:
    """The forest with its axons typed, and for each neuron that has one, the cue that told.

    The user's (k, 3) ``points`` come first. Given the ``channels`` of the axon's or the dendrites'
    marker, next is the stem whose first ``span`` stands out in them, and then a far longer neurite.
    """
    found = {} if points is None else _named(profiles, points)
    if channels != (None, None):
        for neuron, own in profiles.groupby("neuron"):
            if neuron not in found and (
                cue := _by_markers(own, *channels, span) or _by_length(own)
            ):
                found[int(neuron)] = cue
    types = forest.types.copy()
    for neuron, (neurite, _) in found.items():
        types[profiles.query(f"neuron == {neuron} and neurite == {neurite}")["node"]] = AXON_TYPE
    return replace(forest, types=types), {neuron: cue for neuron, (_, cue) in found.items()}


def _named(profiles: pd.DataFrame, points: np.ndarray) -> dict[int, tuple[int, str]]:
    distances, rows = KDTree(profiles[["y", "x"]].to_numpy(float)).query(points[:, 1:])
    found: dict[int, tuple[int, str]] = {}
    for (_, y, x), distance, row in zip(points, distances, rows, strict=True):
        if distance > _NEAREST_VOX:
            raise InputError(
                f"`axons`: no traced neurite is near y, x = {y:g}, {x:g}; move the point"
            )
        neuron, neurite = profiles[["neuron", "neurite"]].iloc[row].tolist()
        if found.setdefault(neuron, (neurite, "named"))[0] != neurite:
            raise InputError(f"`axons`: two neurites of neuron {neuron} are named; keep one point")
    return found


def _by_markers(
    own: pd.DataFrame, axon: int | None, dendrite: int | None, span: float
) -> tuple[int, str] | None:
    """More of the axon's marker, less of the dendrites', or both."""
    start = own.query(f"distance <= {span}")
    start = start[start.groupby("neurite")["distance"].transform("max") > span / 2]
    if start.empty:
        return None
    means = start.groupby(["channel", "neurite"])["intensity"].mean()
    means = means.clip(lower=_MARKER_FLOOR * means.groupby("channel").transform("max")).clip(1e-9)
    more, less = (1 if channel is None else means[channel] for channel in (axon, dendrite))
    scores: list[Any] = [more / less] + [1 / less] * (None not in (axon, dendrite))
    for score in scores:
        best = score.idxmax()
        if score[best] > _MARKER_CONTRAST * score.drop(best).median():
            return int(best), "marker"
    return None


def _by_length(own: pd.DataFrame) -> tuple[int, str] | None:
    reach = own.groupby("neurite")["distance"].max().sort_values(ascending=False)
    is_plain = len(reach) > 1 and reach.iloc[0] > _LENGTH_CONTRAST * reach.iloc[1]
    return (int(reach.index[0]), "length") if is_plain else None
