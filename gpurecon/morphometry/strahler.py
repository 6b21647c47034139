"""Statistics by Strahler order, as in SENPAI (Cauzzo et al. 2024) and Vormberg et al. (2017).

A tip's segment has order 1. A segment takes the highest order among its children, plus one if two
of them share it. A branch is a run of segments of one order.
"""

from __future__ import annotations

import numpy as np

from gpurecon.graphs.traversal import component_labels, parent_edges
from gpurecon.morphometry.segments import Segments


def strahler_columns(segments: Segments) -> dict[str, np.ndarray]:
    """One value for each order, from 1 to the Strahler number."""
    order, length, diameter = segments.order - 1, segments.length, segments.diameters()
    links = parent_edges(segments.parent)
    branch = component_labels(len(segments), links[order[links[:, 0]] == order[links[:, 1]]])
    branch_order = order[np.unique(branch, return_index=True)[1]]
    widths = np.bincount(branch, diameter * (length + 1e-12))
    branch_diameter = widths / np.bincount(branch, length + 1e-12)
    count, branches, total = (
        np.bincount(order),
        np.bincount(branch_order),
        np.bincount(order, length),
    )
    return {
        "order": np.arange(len(count)) + 1,
        "segments": count,
        "segment_share": count / max(count.sum(), 1),
        "mean_segment_length": total / count,
        "mean_segment_diameter": np.bincount(order, diameter) / count,
        "total_length": total,
        "length_share": total / (total.sum() or 1),
        "mean_subtree_size": np.bincount(order, segments.subtree) / count,
        "branches": branches,
        "branch_share": branches / max(branches.sum(), 1),
        "mean_branch_length": total / branches,
        "mean_branch_diameter": np.bincount(branch_order, branch_diameter) / branches,
        "bifurcation_ratio": branches / np.append(branches[1:], np.nan)[: len(branches)],
    }


def strahler_fits(columns: dict[str, np.ndarray]) -> dict[str, float]:
    """Lines through log₂ of the shares against the order, and the branch bifurcation ratio.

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
