"""The JSON of Janelia's MouseLight browser: neurons, each with a list of nodes for its axon and
one for its dendrites. Both lists are numbered from 1 and start at the soma."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError, first_line
from gpurecon.io.atomic import PathLike
from gpurecon.io.text import read_text
from gpurecon.io.tracings.conventions import join_touching_roots
from gpurecon.io.tracings.rows import forest_of_rows
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import APICAL_TYPE, AXON_TYPE, DENDRITE_TYPE, SOMA_TYPE

_TYPE_OF_ARBOR = {"axon": AXON_TYPE, "dendrite": DENDRITE_TYPE}
_HEAD_BYTES = 1 << 16  # the first node comes after a few lines about the sample


def is_other_json(path: PathLike) -> bool:
    """Return whether a path names a JSON file that does not start like MouseLight's."""
    if Path(path).suffix.lower() != ".json":
        return False
    try:
        with Path(path).open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError:
        return True
    return b'"sampleNumber"' not in head.replace(b"\0", b"")  # UTF-16 has zeros between letters


def read_mouselight(path: Path) -> Forest:
    """Read all neurons of a file, in µm, with the axon and the dendrites on one soma."""
    text = read_text(path)
    try:
        document = json.loads(text)
        neurons = [document["neuron"]] if "neuron" in document else document["neurons"]
        trees = [_neuron(path, neuron) for neuron in neurons]
    except InputError:
        raise
    except (
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else first_line(error)
        raise InputError(
            f"{path}: not read as MouseLight's JSON ({cause}); export it as SWC"
        ) from None
    return replace(Forest.concatenate(trees), units="um")


def _neuron(path: Path, neuron: dict[str, Any]) -> Forest:
    if not neuron.keys() & _TYPE_OF_ARBOR.keys():
        raise KeyError("axon")
    arbors = [_arbor(path, name, neuron.get(name) or []) for name in _TYPE_OF_ARBOR]
    return join_touching_roots(Forest.concatenate(arbors))


def _arbor(path: Path, name: str, nodes: list[dict[str, Any]]) -> Forest:
    """Return the nodes of the "axon" or the "dendrite", with that type in place of fork marks."""

    def fault(row: int, cause: str) -> InputError:
        return InputError(f"{path}: node {row + 1} of the {name}: {cause}")

    rows = []
    for node in nodes:
        code = int(node.get("structureIdentifier") or 0)
        swc_type = code if code in (SOMA_TYPE, APICAL_TYPE) else _TYPE_OF_ARBOR[name]
        place = node["x"], node["y"], node["z"]
        rows.append(
            (node["sampleNumber"], swc_type, *place, node.get("radius"), node["parentNumber"])
        )
    return forest_of_rows(np.array(rows, float).reshape(len(rows), 7), fault)
