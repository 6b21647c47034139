"""Totals and means over groups of segments: a whole file, its neurons, or its neurite types."""

from __future__ import annotations

import numpy as np

from gpurecon.morphometry.segments import Segments

_TYPE_NAMES = {0: "undefined", 2: "axon", 3: "basal_dendrite", 4: "apical_dendrite"}


def type_name(code: int) -> str:
    return _TYPE_NAMES.get(code, f"type_{code}")


class Summariser:
    """Measures every node and segment once, and then sums them up by any grouping."""

    def __init__(self, segments: Segments) -> None:
        self.segments, self.lengths = segments, segments.neurites.edge_lengths()
        self.areas, self.volumes = segments.frusta()
        self.local_angles, self.remote_angles = segments.angles()
        self.tortuosities = segments.tortuosities()

    def __call__(self, group: np.ndarray, count: int) -> dict[str, np.ndarray]:
        """``group`` numbers each node's group. A segment goes with its last node."""
        segments = self.segments
        owner, is_tip = group[segments.last], segments.children == 0

        def tally(chosen: np.ndarray) -> np.ndarray:
            return np.bincount(owner[chosen], minlength=count)

        def mean(values: np.ndarray) -> np.ndarray:
            known = ~np.isnan(values)
            total, number = np.bincount(owner[known], values[known], count), tally(known)
            return np.divide(total, number, np.full(count, np.nan), where=number > 0)

        def most(values: np.ndarray) -> np.ndarray:
            largest = np.zeros(count, values.dtype)
            np.maximum.at(largest, owner, values)
            return largest

        return {
            "cable_length": np.bincount(group, self.lengths, count),
            "branch_points": tally(~is_tip),
            "tips": tally(is_tip),
            "strahler_number": most(segments.order),
            "neurites": tally(segments.parent < 0),
            "segments": np.bincount(owner, minlength=count),
            "mean_segment_length": mean(segments.length),
            "mean_path_length": mean(np.where(is_tip, segments.path_length, np.nan)),
            "max_path_length": most(segments.path_length),
            "mean_local_angle": mean(self.local_angles),
            "mean_remote_angle": mean(self.remote_angles),
            "mean_tortuosity": mean(self.tortuosities),
            "surface": np.bincount(group, self.areas, count),
            "volume": np.bincount(group, self.volumes, count),
        }
