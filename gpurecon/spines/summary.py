"""One row for an image, and the comparison of such rows between groups."""

from __future__ import annotations

import logging
import re

import pandas as pd

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike
from gpurecon.morphometry.groups import GroupComparison, compare_groups

logger = logging.getLogger(__name__)

_AVERAGED = re.compile(r"length|head_width|intensity_(volume|area)|(head_to_shaft|enrichment)_\d+")


def image_summary(spines: pd.DataFrame, dendrites: pd.DataFrame) -> dict[str, float]:
    """Return an image's counts, its density per µm, and the means of its spines' main measures."""
    length = float(dendrites["length"].sum())
    counts = {
        "dendrites": len(dendrites),
        "shaft_length": length,
        "spines": len(spines),
        "density": len(spines) / length if length else float("nan"),
    }
    if "size_saturated" in spines:
        counts["saturated_share"] = spines["size_saturated"].astype(float).mean()
    averaged = filter(_AVERAGED.fullmatch, map(str, spines))
    return counts | {f"mean_{name}": spines[name].astype(float).mean() for name in averaged}


def compare_images(summary: pd.DataFrame, groups: pd.DataFrame | PathLike) -> GroupComparison:
    """Compare the density and the means between groups, as `gpurecon.measure` does its measures.

    ``summary`` has a row of `image_summary` for each image, with its ``file`` and its ``kind``.
    """
    if len(kinds := sorted(set(summary["kind"]))) > 1:
        raise InputError(
            f"a {kinds[0]} and a {kinds[1]} show different spines, and cannot share a test; "
            "compare each kind on its own"
        )
    if "saturated_share" in summary and (count := (summary["saturated_share"] > 0).sum()):
        logger.warning(
            "%d images have saturated heads, so their mean sizes are too low; "
            "check that saturated_share is alike in the groups",
            count,
        )
    measures = ["density", *(name for name in summary if name.startswith("mean_"))]
    return compare_groups(summary.assign(units="um"), groups, measures=measures)
