"""Totals and means over groups of segments: a whole file, its neurons, or its neurite types."""

from __future__ import annotations

import numpy as np

from gpurecon.morphometry.segments import Segments

_TYPE_NAMES = {0: "undefined", 2: "axon", 3: "basal_dendrite", 4: "apical_dendrite"}


def type_name(code: int) -> str:
    """Return the name of an SWC type code, as the tables show it."""
    return _TYPE_NAMES.get(code, f"type_{code}")


class Summariser:
    """Measures every node and segment once, and then sums them up by any grouping."""

    def __init__(self, segments: Segments) -> None:
        self.segments = segments
        self.lengths = segments.neurites.edge_lengths()
        self.areas, self.volumes = segments.frusta()
        self.local_angles, self.remote_angles = segments.angles()
        self.tortuosities = segments.tortuosities()

    def __call__(self, group: np.ndarray, count: int) -> dict[str, np.ndarray]:
        """Return a table with one row for each of ``count`` groups.

        ``group`` holds the group of each node of the neurites. A segment goes with its last node.
        """
        segments = self.segments
        segment_group = group[segments.last]
        is_tip = segments.children == 0

        def tally(is_counted: np.ndarray) -> np.ndarray:
            return np.bincount(segment_group[is_counted], minlength=count)

        def mean(values: np.ndarray) -> np.ndarray:
            is_known = ~np.isnan(values)
            total = np.bincount(segment_group[is_known], values[is_known], count)
            number = tally(is_known)
            return np.divide(total, number, np.full(count, np.nan), where=number > 0)

        def maximum(values: np.ndarray) -> np.ndarray:
            largest = np.zeros(count, values.dtype)
            np.maximum.at(largest, segment_group, values)
            return largest

        return {
            "cable_length": np.bincount(group, self.lengths, count),
            "branch_points": tally(~is_tip),
            "tips": tally(is_tip),
            "strahler_number": maximum(segments.order),
            "neurites": tally(segments.parent < 0),
            "segments": np.bincount(segment_group, minlength=count),
            "mean_segment_length": mean(segments.length),
            "mean_path_length": mean(np.where(is_tip, segments.path_length, np.nan)),
            "max_path_length": maximum(segments.path_length),
            "mean_local_angle": mean(self.local_angles),
            "mean_remote_angle": mean(self.remote_angles),
            "mean_tortuosity": mean(self.tortuosities),
            "surface": np.bincount(group, self.areas, count),
            "volume": np.bincount(group, self.volumes, count),
        }
