"""What a user's SWC file teaches, and how well a tracing agrees with it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from gpurecon.graphs.traversal import child_counts, component_labels, parent_edges
from gpurecon.imaging.distance_field import render_field
from gpurecon.morphometry.comparison import compare
from gpurecon.structures.boxes import Box, box_origin, is_within
from gpurecon.structures.forest import Forest

from .alignment import brightness

_APART_VOX = 4.0  # cable this far from a tracing is another neurite's
_LONG_NODES, _SHORT_NODES = 25, 8  # debris makes no long run, and nothing a shorter one
# What has this share of the traced neurites' lower quartile would have been traced too.
_DIM_SHARE, _DIM_QUANTILE = 0.8, 0.25
_PARTIAL_SHARE = 0.15  # of the traced cable
_BEYOND_TIPS_VOX = 6.0  # a stroke may stop this far short
_ON_NEURITE = 0.15  # the field at 3.3 voxels


@dataclass(frozen=True)
class TracingLabels:
    """A ``forest`` with close nodes, and the ``untraced`` neurites beside it, in working voxels.

    Those teach nothing, and neither does anything else that is brighter than ``unknown_above``.
    """

    forest: Forest
    untraced: Forest
    unknown_above: float
    note: str

    @classmethod
    def judged(
        cls, forest: Forest, seen: Forest, image: Any, background: float, stated: str
    ) -> TracingLabels:
        """``seen`` is what the starting network traces; ``stated`` is `TrainSettings.tracings`."""
        if stated == "complete" or not forest.cable_length:
            return cls(forest, Forest.empty(), np.inf, "taken as complete")
        dim = np.quantile(brightness(image, forest.points), _DIM_QUANTILE)
        dim = background + _DIM_SHARE * (dim - background)
        others = seen.select(KDTree(forest.points).query(seen.points)[0] > _APART_VOX + seen.radii)
        run = component_labels(len(others), parent_edges(others.parent))
        nodes = np.bincount(run)
        is_bright = np.bincount(run, brightness(image, others.points) >= dim) > nodes / 2
        is_long = nodes >= _LONG_NODES
        share = nodes[is_long & is_bright].sum() / forest.cable_length
        found = f"untraced neurites as bright as the traced ones come to {share:.0%} of them"
        if stated == "auto" and share < _PARTIAL_SHARE:
            return cls(forest, Forest.empty(), np.inf, f"taken as complete: {found}")
        untraced = others.select((is_long | (is_bright & (nodes >= _SHORT_NODES)))[run])
        return cls(forest, untraced, dim, f"taken as partial: {found}")

    @property
    def points(self) -> np.ndarray:
        return self.forest.points[
            (self.forest.parent >= 0) | (child_counts(self.forest.parent) > 0)
        ]

    @cached_property
    def _tips(self) -> KDTree:
        degree = child_counts(self.forest.parent) + (self.forest.parent >= 0)
        return KDTree(self.forest.points[degree == 1])

    def targets(self, box: Box, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The field in a box, and where it is known."""
        origin = box_origin(box)
        field, others = (
            render_field(_near(trees, box), pixels.shape, origin=origin.tolist())
            for trees in (self.forest, self.untraced)
        )
        is_open = others > _ON_NEURITE / 5
        if np.isfinite(self.unknown_above):
            is_bright = ndimage.gaussian_filter(pixels, 0.8) > self.unknown_above
            is_open |= ndimage.maximum_filter(is_bright & (field < _ON_NEURITE / 5), 5)
        for tip in self._tips.data[is_within(self._tips.data, box)] - origin:
            near = tuple(
                slice(max(int(p - _BEYOND_TIPS_VOX), 0), int(p + _BEYOND_TIPS_VOX) + 1) for p in tip
            )
            is_open[near] = True
        return field, ~is_open | (field > np.maximum(others, 2 * _ON_NEURITE))

    def score(self, found: Forest, box: Box) -> float:
        """The mean of neuron F1 and cable F1. Cable on untraced neurites counts for the first."""
        gold = self.forest.select(is_within(self.forest.points, box))
        apart = KDTree(self.untraced.points).query(found.points, distance_upper_bound=_APART_VOX)[0]
        own = KDTree(gold.points).query(found.points, distance_upper_bound=_APART_VOX)[0]
        judged = found.select(np.isinf(apart) | (own < apart))
        return (compare(gold, found)["neuron_f1"] + compare(gold, judged)["cable_f1"]) / 2


def _near(forest: Forest, box: Box) -> Forest:
    return replace(forest.select(is_within(forest.points, box, 8)), units="voxel")
