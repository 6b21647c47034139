"""Writing SWC, with a header that holds the units and the provenance."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from gpurecon.errors import InputError
from gpurecon.graphs.traversal import depth_first_ranks, orient, parent_edges
from gpurecon.io.atomic import PathLike, whole_file
from gpurecon.structures.trees import SOMA_TYPE, Trees

# Format 1 has the provenance in its first line, and -1 for an unknown radius.
FORMAT_VERSION = 2
COLUMNS = "id, type, x, y, z, radius, parent"
PROVENANCE_PREFIX = "# provenance "
_ROWS_AT_ONCE = 1 << 13  # bounds memory
# Up to 86 characters of JSON: the rest of it, or up to a comma, or up to anything but a blank,
# which an editor might strip.
_LINE_OF_JSON = re.compile(r".{1,86}$|.{1,85},|.{1,86}(?<! )|.{86}")


def write_swc(forest: Trees, path: PathLike) -> None:
    """Write ids from 1, tree by tree and depth first, with 0 for an unknown radius.

    NEURON starts a section wherever a row's parent is not the row above it, so the nodes of a
    branch must follow one another.
    """
    forest = forest if forest.is_in_order else _sorted_by_tree(forest, path)
    with whole_file(path) as draft, draft.open("w", encoding="ascii", newline="\n") as file:
        file.write(_header(forest))
        for ids, rows, parent_ids in _depth_first_batches(forest):
            radii = np.nan_to_num(forest.radii[rows], nan=0)
            columns = ids, forest.types[rows], forest.points[rows, ::-1], radii, parent_ids
            values = np.column_stack(columns).ravel().tolist()
            file.write("%d %d %.4f %.4f %.4f %.4f %d\n" * len(rows) % tuple(values))


def _header(forest: Trees) -> str:
    """Return the comment lines. They are short, as Vaa3D reads the rest of a long one as a node."""
    frame = {
        "format_version": FORMAT_VERSION,
        "units": forest.units,
        "voxel_size_zyx_um": forest.voxel_size,
        **({"origin_zyx_um": forest.origin} if forest.origin else {}),
    }
    pieces = _LINE_OF_JSON.findall(json.dumps(forest.provenance))
    lines = [
        f"# gpurecon {json.dumps(frame)}",
        *(PROVENANCE_PREFIX + piece for piece in pieces),
        f"# units: {forest.units or 'unknown'}",
        f"# {COLUMNS}",
    ]
    return "\n".join(lines) + "\n"


def _depth_first_batches(forest: Trees) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the ids, the rows in the forest and the parents' ids of the nodes to write next.

    The forest must be listed tree by tree. Only a few whole trees are ordered at a time, so the
    memory needed follows the largest tree.
    """
    roots = forest.roots
    every_batch = np.arange(0, len(forest), _ROWS_AT_ONCE)
    starts = np.unique(roots[np.searchsorted(roots, every_batch, side="right") - 1])
    for start, stop in pairwise([*starts.tolist(), len(forest)]):
        parent = np.maximum(forest.parent[start:stop] - start, -1).astype(np.int32)
        siblings = _sibling_order(parent, forest.types[start:stop] == SOMA_TYPE)
        ids = start + depth_first_ranks(parent, siblings)
        order = np.argsort(ids)
        for first in range(0, len(order), _ROWS_AT_ONCE):
            nodes = order[first : first + _ROWS_AT_ONCE]
            yield ids[nodes], start + nodes, np.where(parent[nodes] < 0, -1, ids[parent[nodes]])


def _sibling_order(parent: np.ndarray, is_soma: np.ndarray) -> np.ndarray:
    """List the nodes by parent, as `depth_first_ranks` takes them.

    Trees and siblings keep their order, except that a soma's own nodes go before its neurites.
    """
    return np.lexsort((~is_soma & (parent >= 0), parent)).astype(np.int32)


def _sorted_by_tree(forest: Trees, path: PathLike) -> Trees:
    """Return the forest tree by tree, with parents first, in its own order where possible."""
    order = orient(len(forest), parent_edges(forest.parent), forest.roots)[1]
    if len(order) < len(forest):
        raise InputError(f"{path}: not written, because the forest's parents form a cycle")
    if (forest.parent < np.arange(len(forest))).all():
        order = np.arange(len(forest))
    return forest.select(order[np.argsort(forest.tree_labels()[order], kind="stable")])
