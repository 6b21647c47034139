"""Writing SWC, with a header that holds the units and the provenance."""

from __future__ import annotations

import json

import numpy as np

from gpurecon.errors import InputError
from gpurecon.graphs.traversal import orient, parent_edges
from gpurecon.io.atomic import PathLike, whole_file
from gpurecon.structures.trees import Trees

FORMAT_VERSION = 1
COLUMNS = "id, type, x, y, z, radius, parent"
_ROWS_AT_ONCE = 1 << 14  # bounds memory


def write_swc(forest: Trees, path: PathLike) -> None:
    """Write ids from 1, tree by tree, with parents before children."""
    forest = forest if forest.is_in_order else _sorted_by_tree(forest, path)
    header = {
        "format_version": FORMAT_VERSION,
        "units": forest.units,
        "voxel_size_zyx_um": forest.voxel_size,
        **({"origin_zyx_um": forest.origin} if forest.origin else {}),
        "provenance": forest.provenance,
    }
    with whole_file(path) as draft, draft.open("w", encoding="ascii", newline="\n") as file:
        file.write(f"# gpurecon {json.dumps(header)}\n# units: {forest.units or 'unknown'}\n")
        file.write(f"# {COLUMNS}\n")
        for start in range(0, len(forest), _ROWS_AT_ONCE):
            rows = np.arange(start, min(start + _ROWS_AT_ONCE, len(forest)))
            parent_ids = np.where(forest.parent[rows] < 0, -1, forest.parent[rows] + 1)
            radii = np.nan_to_num(forest.radii[rows], nan=-1)
            columns = rows + 1, forest.types[rows], forest.points[rows, ::-1], radii, parent_ids
            values = np.column_stack(columns).ravel().tolist()
            file.write("%d %d %.4f %.4f %.4f %.4f %d\n" * len(rows) % tuple(values))


def _sorted_by_tree(forest: Trees, path: PathLike) -> Trees:
    """Return the forest tree by tree, with parents first, in its own order where possible."""
    order = orient(len(forest), parent_edges(forest.parent), forest.roots)[1]
    if len(order) < len(forest):
        raise InputError(f"{path}: not written, because the forest's parents form a cycle")
    if (forest.parent < np.arange(len(forest))).all():
        order = np.arange(len(forest))
    return forest.select(order[np.argsort(forest.tree_labels()[order], kind="stable")])
