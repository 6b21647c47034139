"""The tracings that a user gives to `measure` or `measure_regions`: forests, files and folders."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike
from gpurecon.io.folders import batch_files, short_names
from gpurecon.io.tracings.conventions import join_touching_roots
from gpurecon.io.tracings.swc import TRACING_SUFFIXES, read_tracing
from gpurecon.structures.forest import Forest, require_forest

Tracings = Forest | PathLike | Iterable[Forest | PathLike]


class Source(NamedTuple):
    """One tracing, with its name in the tables. A forest is named by its position."""

    name: str
    tracing: Forest | Path

    def load(self) -> tuple[Forest, list[str]]:
        """Return the trees, and a warning if a file listed branches as trees, now joined."""
        if isinstance(self.tracing, Forest):
            return self.tracing, []
        forest = read_tracing(self.tracing)
        if forest.provenance:  # gpurecon's own trees are separate on purpose
            return forest, []
        joined = join_touching_roots(forest)
        warning = "roots that lie exactly on a node of another tree are measured as its branches"
        return joined, [warning] if len(joined) < len(forest) else []

    def failure(self, error: InputError) -> str:
        """Return the error's message, with the tracing's name in front unless it is there."""
        return str(error) if str(self.tracing) in str(error) else f"{self.name}: {error}"


def as_list(tracings: Tracings) -> list[Forest | PathLike]:
    """Return one tracing or several as a list."""
    if isinstance(tracings, str) or not isinstance(tracings, Iterable):
        tracings = [tracings]
    given = list(tracings)
    for tracing in given:
        if not isinstance(tracing, str | os.PathLike):
            require_forest(tracing)
    return given


def list_sources(given: list[Forest | PathLike]) -> list[Source]:
    """Replace folders by their files, and name each tracing."""
    tracings: list[Forest | Path] = []
    for item in given:
        tracings.extend([item] if isinstance(item, Forest) else batch_files(item, TRACING_SUFFIXES))
    paths = [item if isinstance(item, Path) else Path(str(n)) for n, item in enumerate(tracings)]
    return list(map(Source, short_names(paths), tracings))
