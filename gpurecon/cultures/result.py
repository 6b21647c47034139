"""What `trace_culture` gives."""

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
    mask, somas, labels
        (y, x): all that is neuron; and each neuron's number on its soma, and on all of it.
    forest
        A tree for each neuron, rooted at its soma; and then the cable that reaches no soma, with
        SWC type 0.
    table, profiles
        One row a neuron; and one row for each node and channel.
    light
        (y, x) the image that was traced, on a scale of its own.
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
        """The whole image's outgrowth. A neurite is a stem with all its branches."""
        neurites, length = int(self.table["neurites"].sum()), self.table["cable_length"].sum()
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
        record, volume = self.forest.provenance, self.volume or Volume(self.mask)
        images = (volume.like(array) for array in (self.mask, self.somas, self.labels))
        files = dict(zip(FILES, (*images, self.forest, self.profiles, self.table), strict=True))
        neurons = self.table if len(self.table) else "No soma was found, so there is no neuron."
        sections = {"Summary": self.summary, "Neurons": neurons, "Pictures": plot_culture(self)}
        output = OutputFolder(
            folder, "cultures", map(record.get, ("input", "mask", "model", "checkpoint", "axons"))
        )
        output.save(files, Path(volume.source or "Culture").name, sections, record)


def neuron_table(forest: Forest, profiles: pd.DataFrame, span: float) -> pd.DataFrame:
    """One row for each tree, all of which have somas. ``profiles`` are of one channel."""
    roots, neuron = forest.roots, neuron_of_nodes(forest)
    children = child_counts(forest.parent)
    is_cable = forest.parent >= 0

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(neuron, values * is_cable, len(roots) + 1)[1:]

    columns = {
        "neuron": neuron[roots],
        "y": forest.points[roots, 1],
        "x": forest.points[roots, 2],
        "soma_area": np.pi * forest.radii[roots] ** 2,
        "neurites": children[roots],
        "cable_length": total(forest.edge_lengths() * is_cable[forest.parent]),
        "branch_points": total(children > 1).astype(int),
        "tips": total(children == 0).astype(int),
    }
    has_axon = profiles["neuron"].isin(profiles["neuron"][profiles["type"] == AXON_TYPE])
    by_neuron = profiles[has_axon].groupby("neuron")
    segments = {number: initial_segment(own, span) for number, own in by_neuron}
    ais = pd.DataFrame(list(segments.values()), list(segments), list(AIS_COLUMNS), float)
    table = pd.DataFrame(columns).join(ais.set_axis(ais.index.astype(int)), on="neuron")
    reach = {number: axon_stem_length(own) for number, own in by_neuron}
    return table.assign(axon_too_short=table["neuron"].map(reach).astype(float) < span)
