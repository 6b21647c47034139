"""`Measurements`: the tables of `measure`, and the folder and report that they are saved as."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.io.atomic import PathLike
from gpurecon.io.folders import some_names
from gpurecon.io.output_folder import OutputFolder
from gpurecon.morphometry.groups.result import GroupComparison
from gpurecon.morphometry.groups.tracings import length_units
from gpurecon.morphometry.tables import TABLES
from gpurecon.plots.units import with_units

__all__ = ["Measurements"]

_MUCH_UNRESOLVED = 0.25  # chosen: above this share of a tracing's cable, the report says so


@dataclass(frozen=True)
class Measurements:
    """Tidy data frames, each with a ``file`` column, in each tracing's own units.

    Attributes
    ----------
    summary
        One row a tracing.
    neurons, neurite_types
        One row for each tree of a tracing, and for each SWC type in it.
    strahler, sholl
        One row for each order, and for each radius, of all of a tracing's trees together.
    neuron_strahler, neuron_sholl
        The same for each tree alone, about its own soma or root.
    branch_orders
        One row for each branch order of a tracing, counted from the soma.
    groups
        The `GroupComparison`, if groups were given: its ``tests``, ``sholl_groups`` and more.
    notes
        The warnings about the tracings, which the report repeats.
    failures
        The message for each file that could not be measured.
    """

    summary: pd.DataFrame
    neurons: pd.DataFrame
    neurite_types: pd.DataFrame
    strahler: pd.DataFrame
    sholl: pd.DataFrame
    failures: tuple[str, ...] = ()
    provenance: dict[str, Any] = field(default_factory=dict)
    neuron_strahler: pd.DataFrame = field(default_factory=pd.DataFrame)
    neuron_sholl: pd.DataFrame = field(default_factory=pd.DataFrame)
    branch_orders: pd.DataFrame = field(default_factory=pd.DataFrame)
    groups: GroupComparison | None = None
    notes: tuple[str, ...] = ()

    def _repr_html_(self) -> str:
        from gpurecon.plots import morphology, report  # matplotlib is slow to import

        return report.notebook_html(morphology.plot_measurements(self), self.summary)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return each data frame under its name."""
        return {name: getattr(self, name) for name in TABLES}

    def length_units(self) -> pd.Series:
        """Return the unit of length of each row of the summary, in words."""
        return length_units(self.summary)

    def save(self, folder: PathLike) -> None:
        """Write what ``gpurecon measure`` writes, the report included."""
        from gpurecon.plots.morphology import plot_measurements

        all_units = set(self.summary["units"])
        units = all_units.pop() if len(all_units) == 1 else None
        notes = [*self.notes, *_resolution_notes(self.summary)]
        sections = {
            **({"Not measured": list(self.failures)} if self.failures else {}),
            **({"Notes": notes} if notes else {}),
            **(self.groups.report_sections() if self.groups else {}),
            "Summary": self.summary,
            "Sholl and Strahler": plot_measurements(self),
            "By neuron": with_units(self.neurons, units),
            "By neurite type": with_units(self.neurite_types, units),
        }
        files = {f"{name}.csv": table for name, table in self.tables().items()}
        inputs = np.ravel(self.provenance.get("input", ())).tolist()
        if self.groups:
            files |= self.groups.files()
            inputs.append(self.provenance.get("groups"))
        output = OutputFolder(folder, "measure", inputs)
        output.save(files, "Morphometry", sections, self.provenance)


def _resolution_notes(summary: pd.DataFrame) -> list[str]:
    """Return a line that names the tracings whose radii are largely below the resolution."""
    files = summary.loc[summary["unresolved_share"] > _MUCH_UNRESOLVED, "file"].tolist()
    note = (
        f"{some_names(files)}: over {_MUCH_UNRESOLVED:.0%} of the cable is thinner than the "
        "resolution (see unresolved_share), so surface, volume and diameters are not reliable"
    )
    return [note] if files else []
