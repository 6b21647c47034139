"""Which of a neuron's neurites is its axon."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from gpurecon.errors import InputError
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import AXON_TYPE

_MARKER_CONTRAST = 1.5  # an axon's score over the other neurites' median; fitted on generated data
_LENGTH_CONTRAST = 2.0  # its length over the next longest: the usual criterion of polarisation
_MARKER_FLOOR = 0.05  # the least intensity, as a share of the brightest; keeps noise out of ratios
_MAX_POINT_DISTANCE_VOX = 15.0  # from a user's point to the neurite that it names


class _Axon(NamedTuple):
    neurite: int  # its number within its neuron
    found_by: str  # "named", "marker" or "length"


def label_axons(
    forest: Forest,
    profiles: pd.DataFrame,
    channels: tuple[int | None, int | None],
    span: float,
    points: np.ndarray | None = None,
) -> tuple[Forest, dict[int, str]]:
    """Return the forest with its axons typed, and how each was found, by the number of its neuron.

    Three rules are tried in turn. "named": one of the user's (k, 3) ``points`` lies on the neurite.
    "marker": its first ``span`` pixels stand out in the ``channels``, which are those of the axon's
    and the dendrites' markers. "length": it is far longer than the others. Without either channel,
    only the first rule applies.
    """
    axons = {} if points is None else _axons_at_points(profiles, points)
    if channels != (None, None):
        for neuron, profile in profiles.groupby("neuron"):
            if neuron in axons:
                continue
            if axon := _axon_by_markers(profile, *channels, span) or _axon_by_length(profile):
                axons[int(neuron)] = axon
    types = forest.types.copy()
    for neuron, axon in axons.items():
        nodes = profiles.query(f"neuron == {neuron} and neurite == {axon.neurite}")["node"]
        types[nodes] = AXON_TYPE
    return replace(forest, types=types), {neuron: axon.found_by for neuron, axon in axons.items()}


def _axons_at_points(profiles: pd.DataFrame, points: np.ndarray) -> dict[int, _Axon]:
    """Return the neurite nearest to each of the (k, 3) points, by the number of its neuron."""
    distances, rows = KDTree(profiles[["y", "x"]].to_numpy(float)).query(points[:, 1:])
    axons: dict[int, _Axon] = {}
    for (_, y, x), distance, row in zip(points, distances, rows, strict=True):
        if distance > _MAX_POINT_DISTANCE_VOX:
            raise InputError(
                f"`axons`: no traced neurite is near y, x = {y:g}, {x:g}; move the point"
            )
        neuron, neurite = profiles[["neuron", "neurite"]].iloc[row].tolist()
        if axons.setdefault(neuron, _Axon(neurite, "named")).neurite != neurite:
            raise InputError(f"`axons`: two neurites of neuron {neuron} are named; keep one point")
    return axons


def _axon_by_markers(
    profile: pd.DataFrame, axon_channel: int | None, dendrite_channel: int | None, span: float
) -> _Axon | None:
    """Find the neurite of one neuron that starts with more axon marker or less dendrite marker."""
    start = profile.query(f"distance <= {span}")
    is_long_enough = start.groupby("neurite")["distance"].transform("max") > span / 2
    start = start[is_long_enough]
    if start.empty:
        return None
    means = start.groupby(["channel", "neurite"])["intensity"].mean()
    means = means.clip(lower=_MARKER_FLOOR * means.groupby("channel").transform("max")).clip(1e-9)
    axon_marker = 1 if axon_channel is None else means[axon_channel]
    dendrite_marker = 1 if dendrite_channel is None else means[dendrite_channel]
    scores: list[Any] = [axon_marker / dendrite_marker]
    if axon_channel is not None and dendrite_channel is not None:
        scores.append(1 / dendrite_marker)  # tried if no neurite's ratio stands out
    for score in scores:
        best = score.idxmax()
        if score[best] > _MARKER_CONTRAST * score.drop(best).median():
            return _Axon(int(best), "marker")
    return None


def _axon_by_length(profile: pd.DataFrame) -> _Axon | None:
    """Find the neurite of one neuron whose longest path is far longer than any other's."""
    lengths = profile.groupby("neurite")["distance"].max().sort_values(ascending=False)
    stands_out = len(lengths) > 1 and lengths.iloc[0] > _LENGTH_CONTRAST * lengths.iloc[1]
    return _Axon(int(lengths.index[0]), "length") if stands_out else None
