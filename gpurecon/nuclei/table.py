"""The columns of the table of nuclei that follow from the measured ones: sizes and types."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gpurecon.nuclei.settings import NucleiSettings

TYPES = ("neuron", "glia", "perivascular", "unknown")


def with_true_sizes(
    table: pd.DataFrame, interior_shares: np.ndarray | None, is_plane: bool
) -> pd.DataFrame:
    """Give a plane's table an ``area``, and take the blur out of a stack's ``volume``.

    ``interior_shares`` tell how much of each label, from 1, lies within the nucleus's true surface.
    The volume of the whole label is kept as ``label_volume``.
    """
    if is_plane:
        return table.rename(columns={"volume": "area"})
    shares = 1 if interior_shares is None else interior_shares[table["label"] - 1]
    return table.assign(volume=table["volume"] * shares, label_volume=table["volume"])


def paper_types(table: pd.DataFrame, settings: NucleiSettings) -> np.ndarray:
    """Return each nucleus's type of `TYPES`. A neuron that lies against a vessel stays a neuron."""
    neuron, glia, perivascular, unknown = TYPES
    types = np.full(len(table), glia if "neuronal_share" in table else unknown, object)
    if "vessel_share" in table:
        types[table["vessel_share"] >= settings.vessel_share] = perivascular
    if "neuronal_share" in table:
        types[table["neuronal_share"] >= settings.neuronal_share] = neuron
    return types


def marker_combinations(
    table: pd.DataFrame, names: Sequence[str], least_share: float
) -> np.ndarray:
    """Return a text such as ``"SOX2+ TBR1-"`` for each nucleus."""
    signs = [np.where(table[f"{n}_share"] >= least_share, f"{n}+", f"{n}-") for n in names]
    return np.array([" ".join(row) for row in zip(*signs, strict=True)], object)
