"""Neuroglancer's precomputed skeletons: a file ``info``, and a binary file for each neuron."""

from __future__ import annotations

import struct
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from gpurecon.io.atomic import write_json
from gpurecon.structures.trees import Trees

_NM_PER_UM = 1000
_PROPERTIES = "segment_properties"
_INFO = {
    "@type": "neuroglancer_skeletons",
    "transform": np.eye(3, 4, dtype=int).ravel().tolist(),  # the vertices are in nm already
    "vertex_attributes": [
        {"id": name, "data_type": "float32", "num_components": 1} for name in ("radius", "swc_type")
    ],
    "segment_properties": _PROPERTIES,
}


def skeleton_files(
    trees: Sequence[Trees], labels: Sequence[str]
) -> dict[str, Callable[[Path], None]]:
    """Return a writer for each file, by its name. The trees are in µm, and get ids from 1."""
    ids = [str(number + 1) for number in range(len(trees))]
    lengths = [round(tree.cable_length, 1) for tree in trees]
    columns = [
        {"id": "label", "type": "label", "values": list(labels)},
        {"id": "cable", "type": "number", "data_type": "float32", "values": lengths},
    ]
    properties = {
        "@type": "neuroglancer_segment_properties",
        "inline": {"ids": ids, "properties": columns},
    }
    return {
        "info": partial(write_json, content=_INFO),
        f"{_PROPERTIES}/info": partial(write_json, content=properties),
        **{name: partial(_write_skeleton, tree) for name, tree in zip(ids, trees, strict=True)},
    }


def _write_skeleton(tree: Trees, path: Path) -> None:
    """Write the two counts, the vertices as x, y, z, the edges, and then each attribute."""
    children = np.flatnonzero(tree.parent >= 0)
    arrays = [
        (tree.points[:, ::-1] * _NM_PER_UM).astype("<f4"),
        np.column_stack([tree.parent[children], children]).astype("<u4"),
        np.nan_to_num(tree.radii * _NM_PER_UM).astype("<f4"),
        tree.types.astype("<f4"),
    ]
    counts = struct.pack("<2I", len(tree), len(children))
    path.write_bytes(counts + b"".join(array.tobytes() for array in arrays))
