"""From rows that name their parents by id, as SWC's do, to a `Forest`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpurecon.errors import InputError
from gpurecon.graphs.traversal import orient, parent_edges
from gpurecon.structures.forest import Forest


def forest_of_rows(table: np.ndarray, fault: Callable[[int, str], InputError]) -> Forest:
    """Check (n, 7) rows of id, type, x, y, z, radius and parent, and return them in their order.

    ``fault`` makes the error to raise from a row's index and the cause. Unknown radii in ``table``
    are overwritten.
    """
    radii = np.where(table[:, 5] >= 0, table[:, 5], np.nan)
    table[np.isnan(radii), 5] = 0  # an unknown radius is no fault
    integers = table[:, [0, 1, 6]]  # id, type and parent
    is_inexact = (integers != integers.round()) | (abs(integers) > 2**53)
    broken = ~np.isfinite(table).all(1) | is_inexact.any(1)
    if broken.any():
        cause = "id, type and parent must be whole numbers, and the rest finite; mend the row"
        raise fault(int(broken.argmax()), cause)
    ids, types, parent_ids = integers.astype(np.int64).T
    order = np.argsort(ids, kind="stable")
    repeated = order[1:][np.diff(ids[order]) == 0]
    if len(repeated):
        raise fault(repeated.min(), f"id {ids[repeated.min()]} is used twice; renumber the nodes")
    # Look up the row of each parent's id. Where no node has the id 0, that also marks a root.
    parent = order[np.minimum(np.searchsorted(ids[order], parent_ids), len(ids) - 1)]
    parent[(ids[parent] != parent_ids) | (parent_ids < 0)] = -1
    orphans = np.flatnonzero((parent < 0) & (parent_ids > 0))
    if len(orphans):
        cause = f"parent {parent_ids[orphans[0]]} is not in the file; use -1 for a root"
        raise fault(orphans[0], cause)
    if (row := _row_on_cycle(parent)) is not None:
        raise fault(row, f"node {ids[row]} is its own ancestor; break the cycle with parent -1")
    return Forest(table[:, 4:1:-1], parent, radii, types)


def _row_on_cycle(parent: np.ndarray) -> int | None:
    """Return a row that is its own ancestor, or None if there is none."""
    if (parent < np.arange(len(parent))).all():
        return None
    reached = np.zeros(len(parent), bool)
    reached[orient(len(parent), parent_edges(parent), np.flatnonzero(parent < 0))[1]] = True
    if reached.all():
        return None
    row, seen = int(reached.argmin()), set()
    while row not in seen:
        seen.add(row)
        row = int(parent[row])
    return row
