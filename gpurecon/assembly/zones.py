"""Cutting out the places where centrelines meet.

Inside a meeting the field of several neurites is one blob, and the centrelines there may have
changed sides. So each meeting is cut out as a *zone*, and the clean arms that enter it are paired
off afresh. Sharp bends and dips of the field are treated in the same way.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpurecon.assembly.features.nodes import BEND, STRENGTH, TOUCH_VOX, NodeFeatures
from gpurecon.assembly.join_graph import end_directions
from gpurecon.graphs.traversal import component_labels
from gpurecon.structures.curves import Curves

# These only say where the join model is asked, so they are generous.
_MERGED_VOX = 1.8  # about the field's deviation: closer ridges are one
_PASSING_VOX = 3.5  # twice that: the centrelines may have changed sides
_SHARP_BEND = 0.85  # 50°, as a chord of the unit circle
_DIP_SHARE = 0.7  # of the field six nodes before and after
_MARGIN_NODES = 2  # by which a zone is widened along each centreline
_SHORTEST_ARM_NODES = 3  # fewer have no direction
_LONGEST_SHARED_NODES = 40


@dataclass(frozen=True)
class Arms:
    """The two ends of each piece of centreline that is left outside the zones.

    Piece p has the arms 2p, at its lowest row, and 2p + 1, at its highest.

    Attributes
    ----------
    nodes : (k,)
        Each arm's outermost node.
    directions : (k,)
        From that node into its piece.
    zone : (k,)
        The label of the zone that it enters, or -1 for a loose end.
    in_zone : (n,) bool
        Which nodes of the centrelines lie in zones.
    old_links : (m, 2)
        The pairs of arms between which a centreline ran on before its zone was cut out.
    """

    nodes: np.ndarray
    directions: np.ndarray
    zone: np.ndarray
    in_zone: np.ndarray
    old_links: np.ndarray

    @classmethod
    def around(cls, features: NodeFeatures, in_zone: np.ndarray) -> Arms:
        """Find the arms that are left when the nodes ``in_zone`` are cut out."""
        curves = features.curves
        pieces = curves.keep(~in_zone)
        nodes = np.flatnonzero(~in_zone)[pieces.ends.ravel()]
        directions = end_directions(pieces)

        # One zone is what hangs together along centrelines, and across their contacts.
        is_contact = in_zone & in_zone[features.neighbour] & (features.clearance <= _PASSING_VOX)
        contacts = np.column_stack([np.flatnonzero(is_contact), features.neighbour[is_contact]])
        along = curves.edges[in_zone[curves.edges].all(1)]
        zone_of_node = component_labels(len(in_zone), np.concatenate([contacts, along]))
        next_outward = curves.shifted(nodes, -directions)  # the node itself, at a loose end
        zone = np.where(next_outward == nodes, -1, zone_of_node[next_outward])

        last_arms = np.arange(1, len(nodes) - 1, 2)  # of each piece that another follows
        last_arms = last_arms[np.diff(curves.curve[nodes])[last_arms] == 0]
        return cls(nodes, directions, zone, in_zone, np.column_stack([last_arms, last_arms + 1]))

    def are_old_links(self, pairs: np.ndarray) -> np.ndarray:
        """Return which of (m, 2) pairs of arms, the lower first, are among `old_links`."""
        return np.isin(pairs[:, 0], self.old_links[:, 0]) & (pairs[:, 1] == pairs[:, 0] + 1)


def find_zones(features: NodeFeatures, is_shared: np.ndarray) -> np.ndarray:
    """Return the (n,) mask of the nodes in zones.

    ``is_shared`` marks the nodes at which two neurites probably run as one.
    """
    curves = features.curves
    centres = np.flatnonzero(_is_contact(features) | _is_bend_or_dip(features))
    in_zone = np.zeros(len(curves.curve), bool)
    in_zone[curves.shifted(centres[:, None], np.arange(-_MARGIN_NODES, _MARGIN_NODES + 1))] = True
    in_zone[~in_zone] = _is_unfit_as_arm(curves, in_zone, is_shared)
    return in_zone


def _is_contact(features: NodeFeatures) -> np.ndarray:
    """Mark where a centreline touches another or passes it closely, on both centrelines."""
    curves, clearance = features.curves, features.clearance
    touches = clearance <= np.where(curves.to_ends == 0, TOUCH_VOX, _MERGED_VOX)
    is_closest = clearance == clearance[curves.windows(3)].min(1)
    is_contact = touches | ((clearance <= _PASSING_VOX) & is_closest)
    is_contact[features.neighbour[is_contact]] = True
    return is_contact


def _is_bend_or_dip(features: NodeFeatures) -> np.ndarray:
    """Mark the sharpest node of each bend and the weakest of each dip, away from the ends."""
    curves = features.curves
    bend, strength = features.channels[:, BEND], features.channels[:, STRENGTH]
    nearby = curves.windows(3)
    flanks = curves.shifted(np.arange(len(bend))[:, None], np.array([-6, 6]))
    is_bend = (bend > _SHARP_BEND) & (bend == bend[nearby].max(1))
    is_low = strength < _DIP_SHARE * strength[flanks].min(1)
    is_dip = is_low & (strength == strength[nearby].min(1))
    return (is_bend | is_dip) & (curves.to_ends > 2 * _SHORTEST_ARM_NODES)


def _is_unfit_as_arm(curves: Curves, in_zone: np.ndarray, is_shared: np.ndarray) -> np.ndarray:
    """Return for each node outside the zones whether its piece should join them.

    That holds for a stub that a zone has left over, and for a short piece between two zones along
    which two neurites run as one.
    """
    outside = ~in_zone
    piece = curves.keep(outside).curve
    size = np.bincount(piece)
    has_zone = np.bincount(curves.curve, in_zone) > 0  # for each centreline
    was_cut = np.bincount(piece, has_zone[curves.curve[outside]]) > 0
    is_stub = was_cut & (size < _SHORTEST_ARM_NODES)
    is_between_zones = np.bincount(piece, curves.to_ends[outside] == 0) == 0
    is_mostly_shared = np.bincount(piece, is_shared[outside]) > size / 2
    is_two_neurites = is_between_zones & is_mostly_shared & (size <= _LONGEST_SHARED_NODES)
    return (is_stub | is_two_neurites)[piece]
