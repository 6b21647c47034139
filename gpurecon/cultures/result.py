"""What `trace_culture` returns."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.cultures.profiles import AIS_COLUMNS, axon_stem_length, initial_segment
from gpurecon.cultures.trees import neuron_of_nodes
from gpurecon.graphs.traversal import child_counts
from gpurecon.io.atomic import PathLike
from gpurecon.io.output_folder import OutputFolder
from gpurecon.io.tracings.standardise import with_stems_of_two_nodes
from gpurecon.plots.cultures import plot_culture
from gpurecon.plots.report import notebook_html
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import AXON_TYPE, SOMA_TYPE
from gpurecon.structures.volume import Volume

__all__ = ["Culture"]

FILES = ("mask.tif", "somas.tif", "neurons.tif", "neurons.swc", "profiles.csv", "neurons.csv")


@dataclass(frozen=True)
class Culture:
    """The neurons of one image.

    Attributes
    ----------
    mask : (y, x)
        True on all neurons.
    somas, labels : (y, x)
        Each neuron's number on the pixels of its soma, and on all of its pixels.
    forest
        A tree for each neuron, rooted at its soma; and then the cable that reaches no soma, with
        SWC type 0.
    table
        One row for each neuron.
    profiles
        One row for each node of a neurite and each channel.
    light : (y, x)
        The square root of the traced image, scaled to about 0 on the background and 1 on neurons.
    volume
        The image as it was given.
    """

    mask: np.ndarray
    somas: np.ndarray
    labels: np.ndarray
    forest: Forest
    table: pd.DataFrame
    profiles: pd.DataFrame
    light: np.ndarray
    volume: Volume | None = None

    def __repr__(self) -> str:
        return f"Culture({len(self.table)} neurons)"

    def _repr_html_(self) -> str:
        return notebook_html(repr(self), plot_culture(self), self.table)

    @property
    def summary(self) -> dict[str, Any]:
        """The totals of outgrowth in the whole image. A neurite is a stem with all its branches."""
        neurites = int(self.table["neurites"].sum())
        length = self.table["cable_length"].sum()
        tree = self.forest.tree_labels()
        is_assigned = np.isin(tree, tree[self.forest.types == SOMA_TYPE])
        unassigned = float(self.forest.edge_lengths()[~is_assigned].sum())
        return {
            "neurons": len(self.table),
            "neurites": neurites,
            "cable_length": float(length),
            "unassigned_cable_length": unassigned,
            "total_cable_length": float(length) + unassigned,
            "mean_neurite_length": float(length / neurites) if neurites else np.nan,
            "branch_points": int(self.table["branch_points"].sum()),
            "units": self.forest.units,
        }

    def save(self, folder: PathLike) -> None:
        """Write what ``gpurecon cultures`` writes for one image, the report included."""
        record = self.forest.provenance
        volume = self.volume or Volume(self.mask)
        images = (volume.like(array) for array in (self.mask, self.somas, self.labels))
        forest = with_stems_of_two_nodes(self.forest)
        files = dict(zip(FILES, (*images, forest, self.profiles, self.table), strict=True))
        neurons = self.table if len(self.table) else "No soma was found, so there is no neuron."
        sections = {"Summary": self.summary, "Neurons": neurons, "Pictures": plot_culture(self)}
        inputs = map(record.get, ("input", "mask", "model", "checkpoint", "axons"))
        output = OutputFolder(folder, "cultures", inputs)
        output.save(files, Path(volume.source or "Culture").name, sections, record)


def neuron_table(forest: Forest, profiles: pd.DataFrame, span: float) -> pd.DataFrame:
    """Return one row for each tree: its soma, its outgrowth and its axon's initial segment.

    Every tree must be rooted at a soma. ``profiles`` must be those of one channel, and ``span`` is
    the initial segment's length in the forest's units.
    """
    roots = forest.roots
    neuron = neuron_of_nodes(forest)
    children = child_counts(forest.parent)
    is_neurite = forest.parent >= 0

    def sum_over_neurites(values: np.ndarray) -> np.ndarray:
        return np.bincount(neuron, values * is_neurite, len(roots) + 1)[1:]

    # The step from a soma's centre to the start of a stem is not cable.
    cable_lengths = forest.edge_lengths() * is_neurite[forest.parent]
    columns = {
        "neuron": neuron[roots],
        "y": forest.points[roots, 1],
        "x": forest.points[roots, 2],
        "soma_area": np.pi * forest.radii[roots] ** 2,
        "neurites": children[roots],
        "cable_length": sum_over_neurites(cable_lengths),
        "branch_points": sum_over_neurites(children > 1).astype(int),
        "tips": sum_over_neurites(children == 0).astype(int),
    }

    has_axon = profiles["neuron"].isin(profiles["neuron"][profiles["type"] == AXON_TYPE])
    by_neuron = profiles[has_axon].groupby("neuron")
    measures = {number: initial_segment(profile, span) for number, profile in by_neuron}
    ais = pd.DataFrame(list(measures.values()), list(measures), list(AIS_COLUMNS), float)
    table = pd.DataFrame(columns).join(ais.set_axis(ais.index.astype(int)), on="neuron")
    axon_lengths = {number: axon_stem_length(profile) for number, profile in by_neuron}
    return table.assign(axon_too_short=table["neuron"].map(axon_lengths).astype(float) < span)
