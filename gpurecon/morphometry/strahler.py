"""Statistics by Strahler order, as in SENPAI (Cauzzo et al. 2024) and Vormberg et al. (2017).

A tip's segment has order 1. A segment takes the highest order among its children, plus one if two
of them share it. A branch is a run of segments of one order.
"""

from __future__ import annotations

import numpy as np

from gpurecon.graphs.traversal import component_labels, parent_edges
from gpurecon.morphometry.segments import Segments


def strahler_columns(segments: Segments) -> dict[str, np.ndarray]:
    """Return a table with one row for each order, from 1 to the Strahler number."""
    order = segments.order - 1  # the row in the table
    length = segments.length
    diameter = segments.diameters()
    links = parent_edges(segments.parent)
    branch = component_labels(len(segments), links[order[links[:, 0]] == order[links[:, 1]]])
    branch_order = order[np.unique(branch, return_index=True)[1]]
    weight = length + 1e-12  # a branch may have no length
    branch_diameter = np.bincount(branch, diameter * weight) / np.bincount(branch, weight)
    segment_count = np.bincount(order)
    branches = np.bincount(branch_order)
    total_length = np.bincount(order, length)
    return {
        "order": np.arange(len(segment_count)) + 1,
        "segments": segment_count,
        "segment_share": segment_count / max(segment_count.sum(), 1),
        "mean_segment_length": total_length / segment_count,
        "mean_segment_diameter": np.bincount(order, diameter) / segment_count,
        "total_length": total_length,
        "length_share": total_length / (total_length.sum() or 1),
        "mean_subtree_size": np.bincount(order, segments.subtree) / segment_count,
        "branches": branches,
        "branch_share": branches / max(branches.sum(), 1),
        "mean_branch_length": total_length / branches,
        "mean_branch_diameter": np.bincount(branch_order, branch_diameter) / branches,
        "bifurcation_ratio": branches / np.append(branches[1:], np.nan)[: len(branches)],
    }


def strahler_fits(columns: dict[str, np.ndarray]) -> dict[str, float]:
    """Fit lines to log₂ of the shares against the order, and the branches' bifurcation ratio.

    The ratio is the slope, through the origin, of each order's branches against the next order's.
    """
    fits = {}
    for name in ("segment", "branch"):
        line = [np.nan, np.nan]
        if len(columns["order"]) > 1:
            line = np.polyfit(columns["order"], np.log2(columns[f"{name}_share"]), 1).tolist()
        fits[f"{name}_slope"], fits[f"{name}_intercept"] = line
    lower, higher = columns["branches"][:-1], columns["branches"][1:]
    fits["bifurcation_ratio"] = float(lower @ higher / (higher @ higher)) if len(higher) else np.nan
    return fits
