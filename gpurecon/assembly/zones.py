"""Cutting out the places where centrelines meet.

Inside a meeting the field of several neurites is one blob, and the columns there say little. So
each meeting is cut out as a zone, and the clean arms that enter it are paired off afresh.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpurecon.assembly.survey import BEND, STRENGTH, TOUCH_VOX, Survey
from gpurecon.graphs.traversal import component_labels

# These only say where to ask the model, so they are generous.
_MERGED_VOX = 1.8  # about the field's deviation: closer ridges are one
_PASSING_VOX = 3.5  # twice that: the columns may have changed sides
_SHARP_BEND = 0.85  # 50°, as a chord
_DIP_SHARE = 0.7  # of the field a little way before and after
_MARGIN_NODES = 2
_SHORTEST_ARM_NODES = 3  # fewer have no direction
_LONGEST_SHARED_NODES = 40


@dataclass(frozen=True)
class Arms:
    """The two ends of each clean piece of centreline.

    Attributes
    ----------
    inside : (n,) bool
        The nodes in zones.
    rows, ways : (k,)
        Each arm's outermost clean node, and the way along the rows into its piece.
    zone : (k,)
        The zone that it enters, or -1 for a loose end.
    """

    inside: np.ndarray
    rows: np.ndarray
    ways: np.ndarray
    zone: np.ndarray

    @classmethod
    def around(cls, survey: Survey, inside: np.ndarray) -> Arms:
        curves = survey.curves
        rows = np.flatnonzero(~inside)[curves.keep(~inside).ends.ravel()]
        ways = np.tile([1, -1], len(rows) // 2)
        near = np.flatnonzero(
            inside & inside[survey.neighbour] & (survey.clearance <= _PASSING_VOX)
        )
        contacts = np.column_stack([near, survey.neighbour[near]])
        within = np.concatenate([contacts, curves.edges[inside[curves.edges].all(1)]])
        door = curves.shifted(rows, -ways)
        zone = np.where(door == rows, -1, component_labels(len(inside), within)[door])
        return cls(inside, rows, ways, zone)

    def were_linked(self, survey: Survey) -> np.ndarray:
        """(m, 2) arms between which a centreline runs on through a zone."""
        first = np.arange(1, len(self.rows) - 1, 2)
        first = first[np.diff(survey.curves.curve[self.rows])[first] == 0]
        return np.column_stack([first, first + 1])

    def are_linked(self, survey: Survey, pairs: np.ndarray) -> np.ndarray:
        """Which of (m, 2) rising pairs of arms are among `were_linked`."""
        return np.isin(pairs[:, 0], self.were_linked(survey)[:, 0]) & (np.diff(pairs)[:, 0] == 1)


def find_zones(survey: Survey, is_shared: np.ndarray) -> np.ndarray:
    """(n,) the nodes near contacts, sharp bends and dips, and where two neurites run as one."""
    curves, clearance, rows = survey.curves, survey.clearance, np.arange(len(survey.clearance))
    around = curves.shifted(rows[:, None], np.arange(-3, 4))
    bend, strength = survey.channels[:, BEND], survey.channels[:, STRENGTH]
    meets = clearance <= np.where(curves.to_ends == 0, TOUCH_VOX, _MERGED_VOX)
    meets |= (clearance <= _PASSING_VOX) & (clearance == clearance[around].min(1))
    meets[survey.neighbour[meets]] = True
    flanks = strength[curves.shifted(rows[:, None], np.array([-6, 6]))].min(1)
    is_odd = (bend > _SHARP_BEND) & (bend == bend[around].max(1))
    is_odd |= (strength < _DIP_SHARE * flanks) & (strength == strength[around].min(1))
    meets |= is_odd & (curves.to_ends > 2 * _SHORTEST_ARM_NODES)

    inside = np.zeros(len(rows), bool)
    inside[curves.shifted(rows[meets, None], np.arange(-_MARGIN_NODES, _MARGIN_NODES + 1))] = True
    piece = curves.keep(~inside).curve
    nodes = np.bincount(piece)
    is_cut = np.bincount(piece, np.bincount(curves.curve, inside)[curves.curve[~inside]]) > 0
    is_between = np.bincount(piece, curves.to_ends[~inside] == 0) == 0
    are_two = (np.bincount(piece, is_shared[~inside]) > nodes / 2) & (
        nodes <= _LONGEST_SHARED_NODES
    )
    inside[~inside] = ((is_cut & (nodes < _SHORTEST_ARM_NODES)) | (is_between & are_two))[piece]
    return inside
