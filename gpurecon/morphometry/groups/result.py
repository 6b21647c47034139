"""`GroupComparison`: the tests between groups, and the files and report that they are saved as."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from gpurecon.io.atomic import PathLike
from gpurecon.io.output_folder import OutputFolder
from gpurecon.runtime.provenance import provenance

__all__ = ["GroupComparison"]


@dataclass(frozen=True)
class GroupComparison:
    """The tests between each two groups, and the values behind them.

    Attributes
    ----------
    tests
        One row for each measure and pair of groups.
    cells
        One row for each row that was given: its ``group``, its ``animal``, the ``replicate`` that
        it was averaged into, and its measures.
    means
        One row for each ``group`` and ``replicate``, with the means that were tested.
    unit
        The unit of replication: what counts once in a test, such as "animal".
    units
        The unit of length, such as "um", if it is known.
    sholl_cells
        The crossings of each row of ``cells``, with one column a radius.
    sholl_groups, sholl_tests
        Each group's mean Sholl curve, and the tests at each radius.
    """

    tests: pd.DataFrame
    cells: pd.DataFrame
    means: pd.DataFrame
    unit: str
    units: str | None = None
    sholl_cells: pd.DataFrame | None = None
    sholl_groups: pd.DataFrame = field(default_factory=pd.DataFrame)
    sholl_tests: pd.DataFrame = field(default_factory=pd.DataFrame)

    def _repr_html_(self) -> str:
        from gpurecon.plots.report import notebook_html  # matplotlib is slow to import

        return notebook_html(*self.report_sections().values())

    def describe(self) -> str:
        """Return a few sentences that say what was tested and how, as a paper's methods would."""
        sizes = []
        for group, cells in self.cells.groupby("group", sort=False):
            count = cells["replicate"].nunique()
            averaged = f", {count} {self.unit}{'s' * (count != 1)}" if self._is_averaged else ""
            sizes.append(f"{group} (n = {len(cells)}{averaged})")
        tested = f"the mean of each {self.unit}" if self._is_averaged else f"each {self.unit}"
        names = " and ".join(dict.fromkeys(self.tests["test"])) or "none"
        return (
            f"Groups: {', '.join(sizes)}. The unit of replication is the {self.unit}: "
            f"{tested} counts once. Two-sided tests: {names}. Differences are first minus second, "
            f"with 95% confidence intervals. p_holm is corrected for {self.tests['p'].count()} "
            "tests by Holm's method."
        )

    @property
    def _is_averaged(self) -> bool:
        return self.unit == "animal" or len(self.means) < len(self.cells)

    def figure_files(self) -> dict[str, Any]:
        """Return the name of each SVG file, and a function that draws it and writes a path."""
        from gpurecon.plots import groups as plots  # matplotlib is slow to import

        names = plots.measures_of(self.tests, self.cells)
        drawings = {"groups.svg": partial(plots.plot_comparison, self)} if names else {}
        if self.sholl_cells is not None:
            drawings["sholl_groups.svg"] = partial(plots.plot_sholl_groups, self)
        for name, stem in zip(names, plots.file_stems(names), strict=True):
            drawings[f"figures/{stem}.svg"] = partial(plots.plot_comparison, self, [name])
        return {name: partial(plots.save_svg, draw) for name, draw in drawings.items()}

    def files(self) -> dict[str, Any]:
        """Return the tables and figures under their file names, for an `OutputFolder`."""
        tables = {"tests.csv": self.tests, "group_means.csv": self.means}
        if self.sholl_cells is not None:
            tables |= {"sholl_groups.csv": self.sholl_groups, "sholl_tests.csv": self.sholl_tests}
        return tables | self.figure_files()

    def report_sections(self) -> dict[str, Any]:
        """Return the description, the tests and the figures under their headings in a report."""
        from gpurecon.plots import groups as plots

        sections = {"Groups": self.describe(), "Tests": self.tests}
        if self.sholl_cells is not None:
            sections["Sholl curves by group"] = plots.plot_sholl_groups(self)
        if plots.measures_of(self.tests, self.cells):
            sections["Measures by group"] = plots.plot_comparison(self)
        return sections

    def save(self, folder: PathLike) -> None:
        """Write ``tests.csv``, ``group_means.csv``, the figures as SVG, and a report."""
        output = OutputFolder(folder, "groups")
        output.save(self.files(), "Groups", self.report_sections(), provenance([]))
