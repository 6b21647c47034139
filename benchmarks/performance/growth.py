"""Each method on a generated image, and on ten mirrored copies of it."""

from __future__ import annotations

from benchmarks.common import Rows, timed
from gpurecon.cli.checks.samples import METHODS, sample


def run(device: str) -> Rows:
    for name, method in METHODS.items():
        method(sample(name), device)  # so that imports are not timed
        one, ten = (timed(method, sample(name, copies), device)[1] for copies in (2, 20))
        yield name, f"{one:.1f} s; {ten / one:.1f} times that"
