"""Measuring a very long tree, and the Purkinje cells of SENPAI's paper."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np

import gpurecon
from benchmarks.common import DATA, Rows, timed


def run(device: str) -> Rows:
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
