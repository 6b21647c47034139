"""Copy the README's headline figures from the tables of the benchmarks' page."""

from __future__ import annotations

import re
from typing import NamedTuple

_TABLE_HEAD = "| Task | Result |\n|---|---|\n"


class Headline(NamedTuple):
    """A row of the README's table, and the row of the benchmarks that it repeats."""

    task: str
    section: str
    case: str


HEADLINES = (
    Headline(
        "Real neurons that touch: three confocal arbors laid over one another",
        "overlays",
        "overlays",
    ),
    Headline(
        "Four real tracings, rendered in a whole brain and followed from their somas",
        "following",
        "mean",
    ),
    Headline("Confocal axons (DIADEM OP_1)", "accuracy", "OP_1, network"),
    Headline("Confocal axons with saturated trunks (DIADEM OP_4)", "accuracy", "OP_4, network"),
    Headline("Neurons among debris and haze", "accuracy", "noisy-neurons"),
    Headline("Neurons in a plane (BigNeuron)", "planes", "bigneuron-2d/planar, by trace"),
    Headline("Spines in a two-photon stack", "spines", "spiny-dendrites/stack, network"),
    Headline("Spines in single planes", "spines", "spine-planes"),
    Headline("Nuclei in single planes", "nuclei", "planes"),
    Headline("Nuclei in stacks of embryos", "nuclei", "embryo-nuclei, network"),
    Headline("Nuclei in stacks of organoids", "nuclei", "organoids"),
)


def _result(page: str, headline: Headline) -> str:
    """Return the result in the headline's row of the benchmarks' page."""
    _, _, from_heading = page.partition(f"\n## {headline.section}\n")
    section = from_heading.split("\n## ")[0]
    row = re.search(rf"^\| {re.escape(headline.case)} \| (.*) \|$", section, re.M)
    if row is None:
        raise ValueError(f"the section {headline.section!r} has no row {headline.case!r}")
    return row[1]


def with_headlines(readme: str, page: str) -> str:
    """Return the README with the rows of its table of headline figures taken from ``page``.

    Both are texts, and ``page`` is that of ``docs/benchmarks.md``. The benchmark command saves the
    result.
    """
    before, table_and_rest = readme.split(_TABLE_HEAD)
    _, after = table_and_rest.split("\n\n", 1)  # an empty line ends the table
    rows = "".join(f"| {headline.task} | {_result(page, headline)} |\n" for headline in HEADLINES)
    return f"{before}{_TABLE_HEAD}{rows}\n{after}"
