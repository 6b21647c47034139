"""A user's SWC file as labels: its targets, and the score of a tracing against it.

A *complete* tracing holds every neurite of its image, so everything else is background. A *partial*
one leaves neurites out, and those must not be trained as background.
"""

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

from .alignment import intensity_at

_APART_VOX = 4.0  # cable this far from the user's tracing belongs to another neurite
_LONG_PIECE_NODES = 25  # a piece of cable this long is no debris
_SHORT_PIECE_NODES = 8  # a shorter piece is taken for debris, however bright it is
# The user would have traced a neurite that has this share of the contrast of the dimmest quarter
# of those that were traced.
_DIM_SHARE = 0.8
_DIM_QUANTILE = 0.25
_PARTIAL_SHARE = 0.15  # a tracing is partial if it leaves out this much, relative to its own cable
_BEYOND_TIPS_VOX = 6.0  # a tracing may stop this far short of a neurite's end
_ON_NEURITE = 0.15  # the field at 3.3 voxels from a centreline
_NEAR_NEURITE = _ON_NEURITE / 5  # at 4.5 voxels
_CORE_OF_NEURITE = 2 * _ON_NEURITE  # at 2.6 voxels
_RENDER_MARGIN_VOX = 8  # nodes this far outside a box can add to the field within it


@dataclass(frozen=True)
class TracingLabels:
    """Labels from a tracing, in working voxels. `MaskLabels` has the same methods.

    Attributes
    ----------
    forest
        The user's tracing, with nodes about one voxel apart.
    untraced
        The neurites that a partial tracing leaves out. The target is unknown around them.
    unknown_above
        The target is also unknown where the image is brighter than this, away from ``forest``.
        It is infinite for a complete tracing.
    note
        What the report says about these labels.
    """

    forest: Forest
    untraced: Forest
    unknown_above: float
    note: str

    @classmethod
    def of(
        cls, forest: Forest, automatic: Forest, image: Any, background: float, stated: str
    ) -> TracingLabels:
        """Decide whether the user's ``forest`` is complete, and if not, find what it leaves out.

        ``automatic`` is the starting network's tracing of the same image. ``stated`` is
        `TrainSettings.tracings`. With ``"auto"``, the forest is partial if the automatic tracing
        has enough long and bright pieces of cable away from it.
        """
        if stated == "complete" or not forest.cable_length:
            return cls(forest, Forest.empty(), np.inf, "taken as complete")
        dim_intensity = np.quantile(intensity_at(image, forest.points), _DIM_QUANTILE)
        threshold = background + _DIM_SHARE * (dim_intensity - background)

        distance = KDTree(forest.points).query(automatic.points)[0]
        extra = automatic.select(distance > _APART_VOX + automatic.radii)
        piece = component_labels(len(extra), parent_edges(extra.parent))  # for each node
        node_counts = np.bincount(piece)  # for each piece, as are the next three
        bright_counts = np.bincount(piece, intensity_at(image, extra.points) >= threshold)
        is_bright = bright_counts > node_counts / 2
        is_long = node_counts >= _LONG_PIECE_NODES

        # Nodes lie about one voxel apart, so their count stands for a length.
        share = node_counts[is_long & is_bright].sum() / forest.cable_length
        reason = f"untraced neurites as bright as the traced ones come to {share:.0%} of them"
        if stated == "auto" and share < _PARTIAL_SHARE:
            return cls(forest, Forest.empty(), np.inf, f"taken as complete: {reason}")
        is_neurite = is_long | (is_bright & (node_counts >= _SHORT_PIECE_NODES))
        untraced = extra.select(is_neurite[piece])
        return cls(forest, untraced, threshold, f"taken as partial: {reason}")

    @property
    def points(self) -> np.ndarray:
        """The (n, 3) nodes that have an edge."""
        has_edge = (self.forest.parent >= 0) | (child_counts(self.forest.parent) > 0)
        return self.forest.points[has_edge]

    @cached_property
    def _tips(self) -> np.ndarray:
        """The (k, 3) nodes that have exactly one edge."""
        degree = child_counts(self.forest.parent) + (self.forest.parent >= 0)
        return self.forest.points[degree == 1]

    def targets(self, box: Box, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the target field in a box, and a mask of the voxels where it is known.

        It is unknown near untraced neurites, near other bright voxels if the tracing is partial,
        and around the tips. Close to the traced centrelines it is always known.
        """
        field = _render_in(self.forest, box, pixels.shape)
        untraced_field = _render_in(self.untraced, box, pixels.shape)
        is_unknown = untraced_field > _NEAR_NEURITE
        if np.isfinite(self.unknown_above):
            is_bright = ndimage.gaussian_filter(pixels, 0.8) > self.unknown_above
            is_unknown |= ndimage.maximum_filter(is_bright & (field < _NEAR_NEURITE), 5)
        for tip in self._tips[is_within(self._tips, box)] - box_origin(box):
            starts = (tip - _BEYOND_TIPS_VOX).astype(int).clip(0)
            stops = (tip + _BEYOND_TIPS_VOX).astype(int) + 1
            is_unknown[*map(slice, starts, stops)] = True
        is_traced = field > np.maximum(untraced_field, _CORE_OF_NEURITE)
        return field, ~is_unknown | is_traced

    def score(self, traced: Forest, box: Box) -> float:
        """Return the mean of a tracing's neuron F1 and cable F1 against the labels within a box.

        Cable on untraced neurites is left out of the cable F1. It stays in for the neuron F1, where
        joining it to a labelled neuron is an error.
        """
        gold = self.forest.select(is_within(self.forest.points, box))
        to_untraced, to_gold = (  # infinite beyond the bound
            KDTree(forest.points).query(traced.points, distance_upper_bound=_APART_VOX)[0]
            for forest in (self.untraced, gold)
        )
        without_untraced = traced.select(np.isinf(to_untraced) | (to_gold < to_untraced))
        neuron_f1 = compare(gold, traced)["neuron_f1"]
        cable_f1 = compare(gold, without_untraced)["cable_f1"]
        return (neuron_f1 + cable_f1) / 2


def _render_in(forest: Forest, box: Box, shape: tuple[int, ...]) -> np.ndarray:
    """Return the distance field of a forest within a box of this shape."""
    nearby = forest.select(is_within(forest.points, box, _RENDER_MARGIN_VOX))
    return render_field(replace(nearby, units="voxel"), shape, origin=box_origin(box).tolist())
