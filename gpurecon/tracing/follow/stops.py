"""Where a followed neuron may go on, and why the search did not."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.frame import Frame
from gpurecon.assembly.seeds import node_neurons
from gpurecon.graphs.traversal import child_counts, component_labels
from gpurecon.imaging.scale import Resampling
from gpurecon.structures.forest import Forest
from gpurecon.tracing.blocks.fusion import OVERLAP_VOX
from gpurecon.tracing.follow.leads import Leads

LIMIT, FACE, CONTACT = "limit", "face", "contact"
_PLACE_VOX = 7  # contacts this near are seen at one glance, and listed once


@dataclass(frozen=True)
class Stops:
    """m places, each with its (m,) ``neuron`` and its ``reason``.

    That is `LIMIT` if the neuron has had all its blocks, `FACE` if it leaves the image, and
    `CONTACT` if it is likely joined to cable that the solver gave to a tree without a seed.
    """

    points: np.ndarray
    neuron: np.ndarray
    reason: np.ndarray

    def record(self, resampling: Resampling) -> list[list[Any]]:
        """Return rows of neuron, reason, z, y and x in the image's voxels, as plain values."""
        points = resampling.to_source(self.points).round(1).tolist()
        rows = zip(self.neuron.tolist(), self.reason.tolist(), points, strict=True)
        return sorted([neuron, reason, *point] for neuron, reason, point in rows)


def find_stops(trees: Forest, leads: Leads, frame: Frame) -> Stops:
    """Return the stops, given all ``trees`` and the ``leads`` that were not followed."""
    neuron = node_neurons(trees)

    # A neuron that has no open end still gets one stop, where it passes an untraced block.
    is_first = np.isin(np.arange(len(leads)), np.unique(leads.neuron, return_index=True)[1])
    leads = leads[leads.is_end | (is_first & ~np.isin(leads.neuron, leads.neuron[leads.is_end]))]
    leads = leads[np.unique(leads.points, axis=0, return_index=True)[1]]

    is_tip = (child_counts(trees.parent) == 0) & (trees.parent >= 0)
    tips = np.flatnonzero(is_tip & (neuron > 0))
    at_faces = tips[replace(frame, coverage=None).to_faces(trees.points[tips]) <= OVERLAP_VOX]

    assert trees.joins is not None
    sides = trees.joins.nodes[trees.joins.probability > 0.5]
    is_wanted = neuron[sides] > 0
    contacts = np.unique(sides[is_wanted & ~is_wanted[:, ::-1]])

    pairs = KDTree(trees.points[contacts]).query_pairs(_PLACE_VOX, output_type="ndarray")
    pairs = pairs[np.diff(neuron[contacts[pairs]])[:, 0] == 0]
    contacts = contacts[np.unique(component_labels(len(contacts), pairs), return_index=True)[1]]

    nodes = np.concatenate([at_faces, contacts])
    return Stops(
        np.vstack([leads.points, trees.points[nodes]]),
        np.concatenate([leads.neuron, neuron[nodes]]),
        np.repeat([LIMIT, FACE, CONTACT], [len(leads), len(at_faces), len(contacts)]),
    )
