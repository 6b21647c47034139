"""NeuronJ's ``.ndf``: one value a line, in blocks that start with a ``//`` title.

A "Tracing" block holds an id, a type, a cluster and a label. The "Segment" blocks after it hold
the x and y of its points in pixels. The file has no radii, and does not say which tracings meet.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.text import read_text
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import APICAL_TYPE, AXON_TYPE, DENDRITE_TYPE

logger = logging.getLogger(__name__)

_USUAL_TYPE_NAMES = ["Default", "Axon", "Dendrite"]
# The first of these words in the name of a type, which the user may change, gives the SWC type.
_TYPE_OF_WORD = {
    "axon": AXON_TYPE,
    "apical": APICAL_TYPE,
    "dend": DENDRITE_TYPE,
    "basal": DENDRITE_TYPE,
}


@dataclass
class _Block:
    title: str
    line: int  # of the title
    values: list[str] = field(default_factory=list)


def read_neuronj(path: Path) -> Forest:
    """Read each tracing as an unbranched tree, in pixels."""
    blocks = _blocks(read_text(path))
    if not blocks or not blocks[0].title.startswith("NeuronJ Data File"):
        raise InputError(f"{path}: does not start as a NeuronJ data file does; check the file")
    type_names = _USUAL_TYPE_NAMES
    tracings: list[tuple[int, list[np.ndarray]]] = []  # the SWC type and the segments of each
    for block in blocks:
        if block.title.startswith("Type names"):
            type_names = block.values[::2]  # each is followed by its colour
        elif block.title.startswith("Tracing"):
            _, index = _pairs(path, block, block.values[:2] or [""])[0]
            name = dict(enumerate(type_names)).get(index, "").lower()
            codes = (code for word, code in _TYPE_OF_WORD.items() if word in name)
            tracings.append((next(codes, 0), []))
        elif block.title.startswith("Segment"):
            if not tracings:
                raise InputError(f"{path}: line {block.line}: a segment of no tracing; remove it")
            tracings[-1][1].append(_pairs(path, block, block.values))
    if not blocks[-1].title.startswith("End of"):
        logger.warning("%s: lacks NeuronJ's last line, so it may be cut off", path)
    chains = [_chain(np.concatenate(segments), code) for code, segments in tracings if segments]
    return Forest.concatenate(chains)


def _blocks(text: str) -> list[_Block]:
    blocks: list[_Block] = []
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line.startswith("//"):
            blocks.append(_Block(line[2:].strip(), number))
        elif blocks and line:
            blocks[-1].values.append(line)
    return blocks


def _pairs(path: Path, block: _Block, values: list[str]) -> np.ndarray:
    """Return some of a block's values as (n, 2) numbers."""
    try:
        numbers = [float(value) for value in values]
    except ValueError:
        numbers = [math.nan]
    if len(numbers) % 2 or not all(map(math.isfinite, numbers)):
        raise InputError(
            f"{path}: line {block.line}: expected pairs of numbers under this NeuronJ title; "
            "save the tracings again"
        )
    return np.reshape(numbers, (-1, 2))


def _chain(xy: np.ndarray, swc_type: int) -> Forest:
    """Return a tracing's (n, 2) points as a tree, without those that repeat the one before."""
    xy = xy[np.diff(xy, axis=0, prepend=np.nan).any(1)]
    count = len(xy)
    points = np.column_stack([np.zeros(count), xy[:, ::-1]])
    radii, types = np.full(count, np.nan), np.full(count, swc_type)
    return Forest(points, np.arange(count) - 1, radii, types, "voxel")
