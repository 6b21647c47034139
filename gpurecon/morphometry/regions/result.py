"""`Regions`: the tables by brain region, and the folder and report that they are saved as."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.errors import SettingsError
from gpurecon.io.atomic import PathLike
from gpurecon.io.output_folder import OutputFolder
from gpurecon.morphometry.regions.atlas import Atlas
from gpurecon.morphometry.regions.cable import AMOUNTS
from gpurecon.morphometry.regions.points import checked_depth
from gpurecon.structures.forest import Forest

__all__ = ["Regions"]

DEFAULT_DEPTH = 5  # in the Allen ontology: the isocortex, the dorsal striatum, and their like
_NEURONS_DRAWN = 50  # in the report, to bound its size
_SIDES = {
    "a": "anterior to posterior",
    "p": "posterior to anterior",
    "s": "superior to inferior",
    "i": "inferior to superior",
    "l": "left to right",
    "r": "right to left",
}


@dataclass(frozen=True, eq=False)
class Regions:
    """Where neurons project, from `measure_regions`. Lengths are in µm in atlas space.

    Attributes
    ----------
    regions
        One row for each neuron, smallest region and hemisphere. Region 0 is outside the atlas.
    neurons
        One row a neuron: its soma's region, its totals, and its cable outside the atlas.
    forests
        Each tracing in atlas space, under its name in the ``file`` column.
    atlas, depth
        The `Atlas`, and the depth in its ontology at which the report sums regions.
    failures
        The message for each file that could not be measured.
    """

    regions: pd.DataFrame
    neurons: pd.DataFrame
    forests: dict[str, Forest]
    atlas: Atlas
    depth: int = DEFAULT_DEPTH
    failures: tuple[str, ...] = ()
    provenance: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Regions({self.describe()})"

    def _repr_html_(self) -> str:
        from gpurecon.plots import regions, report  # matplotlib is slow to import

        return report.notebook_html(self.describe(), regions.plot_regions(self), self.neurons)

    def describe(self) -> str:
        """Return one line with the number of neurons, their axon, and the cable outside."""
        axon, other, outside = (
            self.neurons[f"{kind}_length_um"].sum() for kind in ("axon", "other", "outside")
        )
        count = len(self.neurons)
        return (
            f"{count} neuron{'s' * (count != 1)} with {axon:.0f} µm of axon; {outside:.0f} µm "
            f"({outside / (axon + other or 1):.1%} of all cable) lies outside the atlas"
        )

    def at_depth(self, depth: int | None = None) -> pd.DataFrame:
        """Return ``regions`` with each region summed into its ancestor at this depth.

        The top of the ontology has depth 0. A region that is no deeper keeps its own rows.
        """
        ontology = self.atlas.ontology
        depth = self.depth if depth is None else checked_depth(depth)
        ancestors = ontology.at_depth(self.regions["region_id"], depth)
        table = self.regions.assign(**ontology.columns(ancestors))
        keys = [column for column in table if column not in AMOUNTS]
        return table.groupby(keys, as_index=False, sort=False).sum()

    def matrix(self, depth: int | None = None, amount: str = "axon_length_um") -> pd.DataFrame:
        """Return an amount with a row for each neuron, and a column for each region and hemisphere.

        The regions are those of `at_depth`. Those with the largest sum come first.
        """
        if amount not in AMOUNTS:
            raise SettingsError(f"`amount` must be one of {', '.join(AMOUNTS)}, not {amount!r}")
        table = self.at_depth(depth)
        sums = table[table[amount] > 0].groupby(["file", "neuron", "acronym", "hemisphere"])[amount]
        matrix = sums.sum().unstack(["acronym", "hemisphere"], fill_value=0)
        all_neurons = pd.MultiIndex.from_frame(self.neurons[["file", "neuron"]])
        largest_first = np.argsort(-matrix.sum().to_numpy(), kind="stable")
        return matrix.reindex(all_neurons, fill_value=0).iloc[:, largest_first]

    def save(self, folder: PathLike) -> None:
        """Write what ``gpurecon regions`` writes, the report included."""
        files: dict[str, Any] = {
            "regions.csv": self.regions,
            "regions_at_depth.csv": self.at_depth(),
            "region_totals.csv": self.neurons,
        }
        settings = self.provenance.get("settings", {})
        if settings.get("registration") or settings.get("orientation"):
            files |= self._swc_files()
        inputs = [*np.ravel(self.provenance.get("input", ())).tolist(), *self.atlas.source]
        output = OutputFolder(folder, "regions", inputs)
        output.save(files, "Brain regions", self._sections(), self.provenance)

    def _swc_files(self) -> dict[str, Forest]:
        """Return the forests under their files' names. A repeated name gets a number."""
        files: dict[str, Forest] = {}
        taken: set[str] = set()  # in lower case, as some file systems ignore case
        for name, forest in self.forests.items():
            stem = unique = Path(name).stem.removesuffix(".swc")
            number = 1
            while unique.lower() in taken:
                number += 1
                unique = f"{stem}_{number}"
            taken.add(unique.lower())
            files[f"atlas_space/{unique}.swc"] = forest
        return files

    def _sections(self) -> dict[str, Any]:
        """Return the report's contents under their headings."""
        from gpurecon.plots.regions import Outline, plot_neuron, plot_regions

        axes = zip("xyz", self.atlas.orientation, strict=True)
        directions = ", ".join(f"{axis} runs {_SIDES[letter]}" for axis, letter in axes)
        summary = [f"{self.describe()}.", f"In atlas space, {directions}."]
        if len(self.neurons) > _NEURONS_DRAWN:
            summary.append(f"Only the {_NEURONS_DRAWN} neurons with the most axon are drawn.")
        sections: dict[str, Any] = {
            "Summary": summary,
            **({"Not measured": list(self.failures)} if self.failures else {}),
            "Neurons": self.neurons,
            f"Axon by region, at depth {self.depth} of the ontology": plot_regions(self),
        }
        outline = Outline(self.atlas)
        drawn = self.neurons.nlargest(_NEURONS_DRAWN, "axon_length_um").sort_index()
        for name, neuron in zip(drawn["file"], drawn["neuron"], strict=True):
            forest = self.forests[name]
            tree = forest.select(forest.tree_labels() == neuron - 1)
            sections[f"{name}, neuron {neuron}"] = plot_neuron(tree, outline)
        return sections | {f"Regions at depth {self.depth}": self.at_depth()}
