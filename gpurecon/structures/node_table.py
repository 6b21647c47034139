"""Trees as a data frame with one row a node, and as navis's neurons, which hold such a frame."""

from __future__ import annotations

from dataclasses import replace
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gpurecon.errors import InputError, SettingsError
from gpurecon.graphs.groups import rows_by_label
from gpurecon.graphs.traversal import orient, parent_edges
from gpurecon.structures.trees import SOMA_TYPE, Trees, Units

Kind = TypeVar("Kind", bound=Trees)

# The names under which each column is looked for, in lower case: ours and navis's, natverse's,
# and those in the headers of SWC files.
_NAMES = {
    "node_id": ("node_id", "pointno", "id", "n", "index"),
    "parent_id": ("parent_id", "parent"),
    "x": ("x",),
    "y": ("y",),
    "z": ("z",),
    "radius": ("radius", "r"),
    "type": ("label", "type"),  # navis has both, and its "type" holds words such as "slab"
}
_REQUIRED = ("node_id", "parent_id", "x", "y", "z")


def node_table(forest: Trees) -> pd.DataFrame:
    """Return the table that `gpurecon.Forest.to_dataframe` describes."""
    z, y, x = forest.points.T
    table = pd.DataFrame(
        {
            "node_id": np.arange(len(forest)) + 1,
            "type": forest.types,
            "x": x,
            "y": y,
            "z": z,
            "radius": forest.radii,
            "parent_id": np.where(forest.parent < 0, -1, forest.parent + 1),
            "tree": forest.tree_labels() + 1,
        }
    )
    table.attrs = {"units": forest.units, "voxel_size": forest.voxel_size, "origin": forest.origin}
    return table


def trees_of_table(kind: type[Kind], table: Any, units: Units | None) -> Kind:
    """Check a table of nodes, and return its trees with the rows in their order."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"expected a pandas DataFrame of nodes, not a {type(table).__name__}")
    _check_units(units)
    columns = _named_columns(table)
    points = np.column_stack([_numbers(columns[axis]) for axis in "zyx"])
    if not (is_finite := np.isfinite(points).all(1)).all():
        raise InputError(f"the table: row {is_finite.argmin()}: x, y and z must be finite numbers")
    parent = _parent_rows(columns["node_id"], columns["parent_id"])
    radii = _numbers(columns["radius"]) if "radius" in columns else np.ones(len(table))
    types = _numbers(columns["type"]) if "type" in columns else np.zeros(len(table))
    stated = table.attrs.get("units")
    return kind(
        points,
        parent,
        radii=np.where(radii >= 0, radii, np.nan),
        types=np.nan_to_num(types, posinf=0, neginf=0),
        units=units or (stated if stated in ("um", "voxel") else None),
        voxel_size=table.attrs.get("voxel_size"),
        origin=table.attrs.get("origin"),
    )


def navis_neurons(forest: Trees) -> Any:
    """Return the list that `gpurecon.Forest.to_navis` describes."""
    navis = _import_navis()
    table = node_table(forest).rename(columns={"type": "label"}).drop(columns="tree")
    table.attrs = {}
    neurons, is_soma = [], forest.is_soma
    for number, rows in enumerate(rows_by_label(forest.tree_labels()), 1):
        neuron = navis.TreeNeuron(
            table.iloc[rows].reset_index(drop=True),
            units="um" if forest.units == "um" else None,
            id=number,
            name=f"tree {number}",
        )
        somas = rows[is_soma[rows]]  # navis would otherwise guess one from the radii
        neuron.soma = int(somas.min()) + 1 if len(somas) else None
        neurons.append(neuron)
    return navis.NeuronList(neurons)


def trees_of_navis(kind: type[Kind], neurons: Any, units: Units | None) -> Kind:
    """Return the trees of one of navis's skeletons, or of a list of them."""
    navis = _import_navis()
    _check_units(units)
    parts = []
    for neuron in neurons if isinstance(neurons, navis.NeuronList | list | tuple) else [neurons]:
        if not isinstance(neuron, navis.TreeNeuron):
            raise InputError(
                f"expected navis's TreeNeuron or a list of them, not a {type(neuron).__name__}; "
                "navis.skeletonize makes one of a mesh"
            )
        trees = trees_of_table(kind, neuron.nodes, units)
        if neuron.soma is not None:
            is_soma = np.isin(neuron.nodes["node_id"], neuron.soma)
            trees = replace(trees, types=np.where(is_soma, SOMA_TYPE, trees.types))
        parts.append(_in_micrometres(trees, neuron.units_xyz, units))
    if len({part.units for part in parts}) > 1:
        raise InputError("only some of the neurons have a unit of length; set the others' units")
    return kind.concatenate(parts)


def _in_micrometres(trees: Kind, units_xyz: Any, stated: Units | None) -> Kind:
    """Convert trees from navis's (3,) units, such as 8 nm. Without a length they stay the same."""
    if not units_xyz.check("[length]"):
        return trees
    if stated == "voxel":
        raise SettingsError("the neurons have a unit of length; leave out `units`")
    scale = np.asarray(units_xyz.to("um").magnitude, float)[::-1]
    radii = trees.radii * np.sqrt(scale[1] * scale[2])
    return replace(trees, points=trees.points * scale, radii=radii, units="um")


def _check_units(units: Units | None) -> None:
    if units not in (None, "um", "voxel"):
        raise SettingsError(f"`units` must be 'um' or 'voxel', not {units!r}")


def _named_columns(table: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the columns of `_NAMES` that a table has, and refuse one that lacks a required one."""
    present = {str(name).strip().lower(): column for name, column in table.items()}
    columns = {}
    for name, aliases in _NAMES.items():
        if found := [alias for alias in aliases if alias in present]:
            columns[name] = present[found[0]]
        elif name in _REQUIRED:
            raise InputError(
                f"the table: has no column {name}, only {', '.join(present) or 'none'}; it needs "
                f"{', '.join(_REQUIRED)}"
            )
    return columns


def _numbers(column: pd.Series) -> np.ndarray:
    """Return a column as floats, with NaN for whatever is no number."""
    return np.array(pd.to_numeric(column.astype(object), errors="coerce"), float)


def _parent_rows(ids: pd.Series, parent_ids: pd.Series) -> np.ndarray:
    """Return the row of each node's parent, and refuse repeated ids, lost parents and cycles."""
    index = pd.Index(ids)
    if index.has_duplicates:
        repeated = index[index.duplicated()][0]
        raise InputError(f"the table: node_id {repeated} is used twice; renumber the nodes")
    parent = index.get_indexer(parent_ids)
    # As in SWC, a root's parent is negative, or 0 if no node has that id. It may also be empty.
    is_lost = (parent < 0) & parent_ids.notna().to_numpy() & ~(_numbers(parent_ids) <= 0)
    if is_lost.any():
        lost = parent_ids.iloc[is_lost.argmax()]
        raise InputError(f"the table: parent {lost} is not among its nodes; use -1 for a root")
    reached = orient(len(parent), parent_edges(parent), np.flatnonzero(parent < 0))[1]
    if len(reached) < len(parent):
        node = index[np.setdiff1d(np.arange(len(parent)), reached)[0]]
        raise InputError(f"the table: node {node} leads to no root; break the cycle with parent -1")
    return np.asarray(parent)


def _import_navis() -> ModuleType:
    try:
        import navis
    except ImportError:
        raise InputError("converting neurons needs navis; run: pip install navis") from None
    return navis
