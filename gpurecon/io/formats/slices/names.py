"""Working out from the names of a folder's slices which belong together, and along which axes."""

from __future__ import annotations

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.folders import some_names

logger = logging.getLogger(__name__)

_NUMBER = re.compile(r"(\d+(?:\.\d+)?)")
_AXIS_OF_LABEL = {  # the letters just before a number
    **dict.fromkeys(["z", "zs", "slice", "plane", "section", "sec"], "Z"),
    **dict.fromkeys(["c", "ch", "chn", "chan", "channel", "w", "wl", "wave"], "C"),
    **dict.fromkeys(["t", "tp", "tl", "time", "timepoint", "cycle"], "T"),
    **dict.fromkeys(
        ["p", "pos", "position", "s", "series", "scene", "m", "tile", "xy", "x", "y"], "M"
    ),
    **dict.fromkeys(["f", "fld", "field", "fov", "site", "well"], "M"),
}
_MOST_CHANNELS = 8  # more files that differ only in "c1", "c2", ... are slices


def arrange(folder: Path, files: Sequence[Path]) -> tuple[str, np.ndarray]:
    """Return the axes' letters, and an array of paths along them, with None for a missing slice."""
    series = _series(folder, files)
    named = [(number, file) for number, group in enumerate(series) for file in group]
    if not _NUMBER.search(named[0][1].stem):
        return "Z", np.array(series[0], object)
    positions = _positions(folder, series[0][0], np.array([_numbers(file) for _, file in named]))
    if len(series) > 1:  # each series is a channel, or several if its names number them
        positions["C"] = np.array([n for n, _ in named]) * len(named) + positions.get("C", 0)
    indices = {
        axis: np.unique(positions[axis], return_inverse=True)[1]
        for axis in "TMC"
        if axis in positions
    }
    indices["Z"] = _planes(folder, positions.get("Z", np.zeros(len(named))))
    grid: Any = np.full([index.max() + 1 for index in indices.values()], None, object)
    for (_, file), *index in zip(named, *indices.values(), strict=True):
        if (twin := grid[*index]) is not None:
            raise InputError(f"{folder}: {twin.name} and {file.name} are the same slice; keep one")
        grid[*index] = file
    if missing := grid.size - len(named):
        if missing > len(named):
            raise InputError(
                f"{folder}: by their numbers, most slices are missing; give each stack its own "
                "folder, or number the slices without gaps"
            )
        logger.warning(
            "%s: by their numbers, %d slices are missing; they are left blank", folder, missing
        )
    return "".join(indices), grid


def _numbers(file: Path) -> list[float]:
    return [float(number) for number in _NUMBER.findall(file.stem)]


def _series(folder: Path, files: Sequence[Path]) -> list[list[Path]]:
    """Return the files that are named alike but for their numbers, as one list for each channel."""
    groups = defaultdict(list)
    for file in files:
        groups[_NUMBER.sub("#", file.stem.lower()), file.suffix.lower()[:4]].append(file)
    ranked = sorted(groups.values(), key=len, reverse=True)
    if len(ranked[0]) == 1:
        if len(files) > 1:
            logger.warning("%s: its slices are not numbered, so they go by their names", folder)
        return [list(files)]
    # A series counts if it has more than half as many files as the largest.
    main = [group for group in ranked if 2 * len(group) > len(ranked[0])]
    if len(main) > 1:
        names = some_names([group[0].name for group in main])
        if len({str([_numbers(file) for file in group]) for group in main}) > 1:
            raise InputError(f"{folder}: holds several series ({names}); give each its own folder")
        logger.warning("%s: taking the series of %s as channels", folder, names)
    if strays := [file.name for group in ranked[len(main) :] for file in group]:
        logger.warning("%s: left out, as not named like the slices: %s", folder, some_names(strays))
    return main


def _positions(folder: Path, first: Path, numbers: np.ndarray) -> dict[str, np.ndarray]:
    """Return each file's position along each axis, from the (files, k) numbers in their names.

    The letters before each number in the name of the ``first`` file say which axis it counts.
    """
    labels = [
        re.sub(r".*?([a-z]*)[\W_]*$", r"\1", text.lower())
        for text in _NUMBER.split(first.stem)[::2]
    ]
    varying = [column for column in range(numbers.shape[1]) if np.ptp(numbers[:, column])]
    axis_of = {column: _AXIS_OF_LABEL.get(labels[column], "") for column in varying}

    def count_distinct(*columns: int) -> int:
        return len(np.unique(numbers[:, list(columns)], axis=0))

    if "Z" not in axis_of.values() and varying:  # take the likeliest number as z
        unnamed = [c for c in varying if not axis_of[c]]
        others = [c for c in varying if axis_of[c] != "C" or count_distinct(c) > _MOST_CHANNELS]
        if candidates := unnamed or others:
            depth = max(candidates, key=lambda column: count_distinct(column))
            if axis_of[depth]:
                logger.warning(
                    "%s: its slices are numbered by '%s'; taking that as z", folder, labels[depth]
                )
            axis_of[depth] = "Z"
    named = [column for column in varying if axis_of[column]]
    # If the labelled numbers tell all files apart, the others are only counters or time stamps.
    if named and count_distinct(*named) < count_distinct(*varying):
        raise InputError(
            f"{folder}: names like {first.name} hold several numbers; put z, c, t or p before each"
        )
    positions: dict[str, np.ndarray] = {}
    for axis in set(axis_of.values()) - {""}:
        columns = numbers[:, [column for column in named if axis_of[column] == axis]]
        if axis == "Z":  # it keeps its values, whose gaps show missing planes
            positions[axis] = columns[:, 0]
        else:
            positions[axis] = np.unique(columns, axis=0, return_inverse=True)[1].ravel()
    return positions


def _planes(folder: Path, depths: np.ndarray) -> np.ndarray:
    """Return each file's plane from its number along z, leaving gaps where numbers are skipped."""
    values, rank = np.unique(depths, return_inverse=True)
    if len(values) < 3:
        return rank
    gaps = np.diff(values)
    steps = gaps / np.quantile(gaps, 0.5, method="lower")  # in units of the median gap
    is_uneven = np.abs(steps - steps.round()).max() > 0.2  # by more than rounded numbers would be
    if is_uneven or not steps.round().all():
        logger.warning(
            "%s: its slices are unevenly numbered, and are taken as evenly spaced", folder
        )
        return rank
    if steps.sum() > 2 * len(values):
        before, after = values[gaps.argmax() :][:2]
        raise InputError(
            f"{folder}: its slices' numbers leap from {before:g} to {after:g}; give each stack its "
            "own folder"
        )
    return np.r_[0, steps.round().cumsum()].astype(np.int64)[rank]
