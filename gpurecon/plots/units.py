"""Units in the headings of a report's tables."""

from __future__ import annotations

import pandas as pd

# The power of length in a column's unit, by the column's whole name or else by its last word.
_POWERS = {
    **dict.fromkeys(["z", "y", "x", "length", "width", "height", "thickness", "distance"], 1),
    **dict.fromkeys(["diameter", "radius", "feret", "sholl_auc", "ais_centre"], 1),
    **dict.fromkeys(["area", "surface"], 2),
    "volume": 3,
    **dict.fromkeys(["area_volume_ratio", "length_area_ratio"], -1),
    "length_volume_ratio": -2,
    **dict.fromkeys(["ais_area", "first_z", "first_y", "first_x"], 0),  # despite their last words
}
_EXPONENTS = {1: "", 2: "²", 3: "³", -1: "⁻¹", -2: "⁻²"}
_ANGLES = {"mean_local_angle": "°", "mean_remote_angle": "°", "open_angle": "rad"}
_SYMBOLS = {"um": "µm", "voxel": "voxels"}


def with_units(
    table: pd.DataFrame, units: str | None, positions: str | None = None
) -> pd.DataFrame:
    """Return the table with each column's unit in brackets after its name.

    ``positions`` gives the units of z, y and x, if those differ from ``units``.
    """

    def heading(name: str) -> str:
        power = _POWERS.get(name, _POWERS.get(name.rpartition("_")[2], 0))
        length_unit = positions if positions and name in ("z", "y", "x") else units
        symbol = _SYMBOLS.get(length_unit or "")
        unit = f"{symbol}{_EXPONENTS[power]}" if power and symbol else _ANGLES.get(name)
        return f"{name} ({unit})" if unit else name

    return table.rename(columns=lambda name: heading(str(name)))


def as_shown(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table as a report shows it, without its empty columns.

    If all rows have the same known ``units``, that column moves into the headings.
    """
    if len(table):
        table = table.loc[:, ~(table.isna() | (table == "")).all()]
    units = set(table.get("units", ()))
    if len(units) == 1 and units <= set(_SYMBOLS):
        return with_units(table.drop(columns="units"), units.pop())
    return table
