"""The hierarchy of an atlas's regions, and the CSV file that lists it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike
from gpurecon.io.tables import read_table

OUTSIDE = 0  # the id of voxels that are in no region, and of all that lies beyond the volume
_PARENT_COLUMNS = ("parent_structure_id", "parent_id", "parent")
_PATH_COLUMN = "structure_id_path"  # such as /997/8/567/, from the root to the region itself
_NO_PARENT = ("", "-", "-1", "0", "na", "n/a", "#n/a", "nan", "none", "null")
_LARGEST_ID = 2**53  # which float64 still holds exactly


class Region(NamedTuple):
    """One region. Its ``parent`` is `OUTSIDE` at the top of the hierarchy."""

    acronym: str
    name: str
    parent: int


@dataclass(frozen=True)
class Ontology:
    """An atlas's regions by their ids."""

    regions: Mapping[int, Region]

    def region(self, region_id: int) -> Region:
        """Return the region, or a placeholder for `OUTSIDE` and for an id that is not listed."""
        if region_id == OUTSIDE:
            return Region("outside", "outside the atlas", OUTSIDE)
        unlisted = Region(f"id {region_id}", "not among the structures", OUTSIDE)
        return self.regions.get(region_id, unlisted)

    def lineage(self, region_id: int) -> list[int]:
        """Return the ids from the top of the hierarchy down to this region."""
        ids = [region_id]
        while (parent := self.region(ids[0]).parent) != OUTSIDE:
            if parent in ids:
                raise InputError(f"region {parent} is its own ancestor; mend its parent")
            ids.insert(0, parent)
        return ids

    def at_depth(self, ids: Iterable[int], depth: int) -> np.ndarray:
        """Return each region's ancestor at this depth, or itself if it is no deeper.

        The top of the hierarchy has depth 0.
        """
        distinct, rows = np.unique(np.asarray(ids, np.int64), return_inverse=True)
        ancestors = [self.lineage(region_id)[: depth + 1][-1] for region_id in distinct.tolist()]
        return np.array(ancestors, np.int64)[rows]

    def columns(self, ids: Iterable[int]) -> dict[str, np.ndarray]:
        """Return the columns ``region_id``, ``acronym`` and ``name`` for these ids."""
        distinct, rows = np.unique(np.asarray(ids, np.int64), return_inverse=True)
        regions = [self.region(region_id) for region_id in distinct.tolist()]
        return {
            "region_id": distinct[rows],
            "acronym": np.array([region.acronym for region in regions], object)[rows],
            "name": np.array([region.name for region in regions], object)[rows],
        }


def read_structures(path: PathLike) -> Ontology:
    """Read a table with ``id`` and ``acronym``, and optionally ``name`` and each one's parent."""
    table = read_table(path, texts=("id", "acronym"))
    regions: dict[int, Region] = {}
    lines: dict[int, int] = {}
    for line, row in table.iterrows():
        where = f"{path}: line {line}"
        region_id = _whole_number(row["id"], f"{where}: id")
        region = Region(row["acronym"], row.get("name", row["acronym"]), _parent(row, where))
        if not region.acronym:
            raise InputError(f"{where}: the acronym is empty; mend the row")
        if regions.setdefault(region_id, region) != region:
            raise InputError(f"{where}: id {region_id} is used twice; keep one row")
        lines[region_id] = line
    regions.pop(OUTSIDE, None)  # some tables name the background
    if not regions:
        raise InputError(f"{path}: lists no region; check that this is the right file")

    ontology = Ontology(regions)
    for region_id, region in regions.items():
        where = f"{path}: line {lines[region_id]}"
        if region.parent != OUTSIDE and region.parent not in regions:
            raise InputError(f"{where}: parent {region.parent} is not listed; add it, or clear it")
        try:
            ontology.lineage(region_id)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    return ontology


def _parent(row: pd.Series, where: str) -> int:
    """Return the id of a row's parent, or `OUTSIDE` if it has none."""
    for column in _PARENT_COLUMNS:
        if column in row:
            is_top = re.sub(r"[.,]0+$", "", row[column].lower()) in _NO_PARENT
            return OUTSIDE if is_top else _whole_number(row[column], f"{where}: {column}")
    lineage = re.findall(r"\d+", row.get(_PATH_COLUMN, ""))
    return int(lineage[-2]) if len(lineage) > 1 else OUTSIDE


def _whole_number(cell: str, where: str) -> int:
    """Parse an id, which a spreadsheet may have written as ``997.0`` or ``1,089``."""
    if re.fullmatch(r"[1-9]\d{0,2}([,. '\u2019]\d{3})+", cell):
        cell = re.sub(r"\D", "", cell)
    match = re.fullmatch(r"\+?([0-9]{1,16})([.,]0*)?", cell)
    if not match or int(match[1]) > _LARGEST_ID:
        raise InputError(f"{where} must be a whole number from 0 up, not '{cell}'; mend the row")
    return int(match[1])
