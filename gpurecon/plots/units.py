"""Units in the headings of a report's tables."""

from __future__ import annotations

import pandas as pd

_POWERS = {  # of length, by the last word of a column's name, or by the whole name
    **dict.fromkeys(
        [
            "z",
            "y",
            "x",
            "length",
            "diameter",
            "distance",
            "width",
            "feret",
            "radius",
            "height",
            "thickness",
        ],
        1,
    ),
    **dict.fromkeys(["area", "surface"], 2),
    "volume": 3,
    **{"sholl_auc": 1, "ais_centre": 1, "ais_area": 0, "area_volume_ratio": -1},
    **{
        "length_area_ratio": -1,
        "length_volume_ratio": -2,
        "first_z": 0,
        "first_y": 0,
        "first_x": 0,
    },
}
_EXPONENTS = {1: "", 2: "²", 3: "³", -1: "⁻¹", -2: "⁻²"}
_ANGLES = {"mean_local_angle": "°", "mean_remote_angle": "°", "open_angle": "rad"}
_SYMBOLS = {"um": "µm", "voxel": "voxels"}


def with_units(
    table: pd.DataFrame, units: str | None, positions: str | None = None
) -> pd.DataFrame:
    """With each column's unit in brackets. z, y and x may be in other units: ``positions``."""

    def heading(name: str) -> str:
        power = _POWERS.get(name, _POWERS.get(name.rpartition("_")[2], 0))
        symbol = _SYMBOLS.get((name in ("z", "y", "x") and positions) or units or "")
        unit = f"{symbol}{_EXPONENTS[power]}" if power and symbol else _ANGLES.get(name)
        return f"{name} ({unit})" if unit else name

    return table.rename(columns=lambda name: heading(str(name)))


def as_shown(table: pd.DataFrame) -> pd.DataFrame:
    """Without empty columns. A column of units that are all the same goes into the headings."""
    if len(table):
        table = table.loc[:, ~(table.isna() | (table == "")).all()]
    units = set(table.get("units", ()))
    if len(units) == 1 and units <= set(_SYMBOLS):
        return with_units(table.drop(columns="units"), units.pop())
    return table
