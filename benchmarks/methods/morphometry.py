"""Reading and measuring SWC files, beside NeuroM on the features that both have."""

from __future__ import annotations

import tempfile
from pathlib import Path

import neurom
import numpy as np

import gpurecon
from benchmarks.common import DATA, Rows, against, timed

_FEATURES = (
    "total_length",
    "total_area",
    "total_volume",
    "number_of_leaves",
    "number_of_forking_points",
    "terminal_path_lengths",
    "section_strahler_orders",
    "section_tortuosity",
    "local_bifurcation_angles",
    "remote_bifurcation_angles",
)


def _neurom(paths: list[Path]) -> None:
    """Read the files with NeuroM, and compute the features that `gpurecon.measure` also gives."""
    for cell in map(neurom.load_morphology, paths):
        for feature in _FEATURES:
            neurom.get(feature, cell)


def run(device: str) -> Rows:
    paths = sorted((DATA / "morphologies" / "axons").glob("*.swc"))
    ours, theirs = timed(gpurecon.measure, paths)[1], timed(_neurom, paths)[1]
    yield f"{len(paths)} axons (NeuroM without Sholl)", against(ours, "NeuroM", theirs)
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (100_000, 1_000_000):
            chain = gpurecon.Forest(np.outer(range(count), [0, 0, 1]), np.arange(-1, count - 1))
            chain.write_swc(path := Path(folder, "chain.swc"))
            gpurecon.measure(path)  # a first run pays for memory that is new to the machine
            seconds.append(timed(gpurecon.measure, path)[1])
    yield (
        "a chain of a million nodes",
        f"{seconds[1]:.1f} s, {seconds[1] / seconds[0]:.1f} times a tenth's",
    )
    cells = gpurecon.measure(DATA / "morphologies" / "purkinje").summary
    numbers = ", ".join(map(str, cells["strahler_number"]))
    slopes = ", ".join(f"{slope:.2f}" for slope in cells["segment_slope"])
    yield "Purkinje cells, Strahler numbers", f"{numbers} (SENPAI's paper: mostly 6)"
    yield (
        "their segment slopes",
        f"{slopes}; mean {cells['segment_slope'].mean():.2f} (paper: −1.23)",
    )
