"""Points that a user has marked in an image: ours, napari's, Fiji's and Imaris's."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.errors import InputError
from gpurecon.io.formats.stored import micrometres_per
from gpurecon.io.tables import column_name, has_columns, read_table, stated_unit
from gpurecon.structures.volume import Volume

_VOXEL_UNITS = ("voxel", "vox", "pixel", "px", "pix")
_SUFFIXES = ("", "_um", "_µm", "_μm", "_nm", "_mm", "_px", "_vox")
# The columns of z, y and x as each program names them, in the order in which they are tried.
_LAYOUTS = [
    *(("plain", [f"{axis}{suffix}" for axis in "zyx"]) for suffix in _SUFFIXES),
    ("Imaris", ["position_z", "position_y", "position_x"]),
    *(("napari", [f"axis_{first + n}" for n in range(3)]) for first in (2, 1, 0)),
    ("Fiji", ["slice", "y", "x"]),
    ("Fiji", ["slice", "ym", "xm"]),
]
_PLANE_LAYOUTS = [
    ("napari", ["axis_0", "axis_1"]),
    *((program, names[1:]) for program, names in _LAYOUTS),
]


@dataclass(frozen=True)
class Markers:
    """(m, 3) ``points`` in voxels, and the ``neuron``, from 1, that each belongs to.

    ``somas`` lists the neurons whose soma is marked. It is None if that is all of them.
    """

    points: np.ndarray
    neuron: np.ndarray
    somas: np.ndarray | None = None


def read_points(source: Any, volume: Volume, name: str) -> Markers:
    """Read points in ``volume`` from a CSV file, a data frame, or an array of rows in voxels.

    A table's columns and units say how to read it. An array's rows are z, y, x and optionally the
    neuron; for a single plane they may be y, x. Messages call the source by the keyword ``name``.
    """
    if isinstance(source, str | os.PathLike | pd.DataFrame):
        where = f"`{name}`: row" if isinstance(source, pd.DataFrame) else f"{source}: line"
        table, program, columns = _table(source, volume, name)
        places = [f"{where} {line}" for line in table.index]
        rows = _in_voxels(table, program, columns, volume, where.rpartition(":")[0])
        rows = np.column_stack([rows, table["neuron"]]) if "neuron" in table else rows
    else:
        try:
            rows = np.atleast_2d(np.asarray(source, float)) if np.size(source) else np.zeros((0, 3))
        except (TypeError, ValueError):
            rows = np.zeros(0)
        if rows.shape[1:] == (2,) and volume.shape[0] == 1:
            rows = np.pad(rows, ((0, 0), (1, 0)))
        if rows.shape[1:] not in ((3,), (4,)):
            raise InputError(f"`{name}` must be rows of z, y, x and maybe neuron, not {rows.shape}")
        places = [f"`{name}`: row {row}" for row in range(len(rows))]
    neuron = rows[:, 3].astype(float) if rows.shape[1] == 4 else np.arange(len(rows)) + 1.0
    for place, point, number in zip(places, rows[:, :3], neuron, strict=True):
        if not ((point >= -0.5) & (point <= np.subtract(volume.shape, 0.5))).all():
            raise InputError(
                f"{place}: z, y, x = {point.round(2).tolist()} in voxels is outside the image of "
                f"shape {volume.shape}; give voxels from 0, or name the unit, as in 'x (um)'"
            )
        if not 1 <= number < 2**32 or number % 1:
            raise InputError(f"{place}: neuron must be a whole number from 1, not {number:g}")
    return Markers(rows[:, :3].astype(float), neuron.astype(np.int64))


def _table(source: Any, volume: Volume, name: str) -> tuple[pd.DataFrame, str, list[str]]:
    """Return the table, the program whose layout it has, and its columns of position."""
    layouts = _LAYOUTS + _PLANE_LAYOUTS if volume.is_plane else _LAYOUTS
    if not isinstance(source, pd.DataFrame):
        matches = ((program, names) for program, names in layouts if has_columns(source, names))
        program, columns = next(matches, layouts[0])  # if none fits, `read_table` says so
        return read_table(source, numbers=columns, optional_numbers=["neuron"]), program, columns
    table = source.rename(columns=lambda column: column_name(str(column)))
    units = {column_name(str(column)): stated_unit(str(column)) for column in source}
    table.attrs["column_units"] = units
    for program, columns in layouts:
        if set(columns) <= set(table):
            return table, program, columns
    if all(isinstance(column, int) for column in source) and source.shape[1] in (3, 4):
        return table.set_axis(["z", "y", "x", "neuron"][: source.shape[1]], axis=1), *layouts[0]
    raise InputError(f"`{name}`: has no columns z, y and x, only {', '.join(map(str, source))}")


def _in_voxels(
    table: pd.DataFrame, program: str, columns: list[str], volume: Volume, name: str
) -> np.ndarray:
    """Return the table's (m, 3) positions as z, y, x in the volume's voxels."""
    points = np.zeros((len(table), 3))
    sizes = volume.voxel_size or (None,) * 3
    origin = volume.origin or (0, 0, 0)
    for axis, column in enumerate(columns, 3 - len(columns)):  # two columns are y and x
        values = pd.to_numeric(table[column], "coerce").to_numpy(float)
        size = sizes[axis]
        unit = _unit(table, column, name)
        if column == "slice":  # counts from 1
            values, unit = values - 1, "voxel"
        elif unit is None:  # Fiji measures in the image's own units, and does not say which
            unit = "um" if program == "Imaris" or (program == "Fiji" and size) else "voxel"
        if unit.removesuffix("s") not in _VOXEL_UNITS:
            if (factor := micrometres_per(unit)) is None:
                raise InputError(f"{name}: '{unit}' is no unit of length; use um or voxel")
            if size is None:
                raise InputError(f"{name}: is in {unit}, but the image is not; give `voxel_size`")
            start = origin[axis]
            if program == "Imaris":  # counts from the stage's origin to a voxel's corner
                start = (volume.stage_corner or (0, 0, 0))[axis] + size / 2
            values = (values * factor - start) / size
        points[:, axis] = values
    return points


def _unit(table: pd.DataFrame, column: str, name: str) -> str | None:
    """Return a column's unit from its name, else a column of units, else the table's ``attrs``."""
    _, _, suffix = column.rpartition("_")
    in_brackets = table.attrs.get("column_units", {}).get(column)
    in_suffix = suffix if f"_{suffix}" in _SUFFIXES else None
    listed = {str(unit) for key in ("units", "unit") for unit in table.get(key, ()) if unit}
    if len(listed) > 1:
        raise InputError(f"{name}: mixes the units {' and '.join(sorted(listed))}; use one")
    unit = in_brackets or in_suffix or next(iter(listed), None) or table.attrs.get("units")
    return str(unit).strip().lower() if unit else None
