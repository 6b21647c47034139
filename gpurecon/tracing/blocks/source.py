"""The results of all blocks, as the assembly takes them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpurecon.assembly.regions.sources import Centrelines, NodeCounts
from gpurecon.fields.block_result import BlockResult
from gpurecon.structures.boxes import BlockIndex, Box, is_within
from gpurecon.structures.curves import Curves
from gpurecon.tracing.blocks.fusion import fuse_blocks


@dataclass(frozen=True)
class TracedBlocks:
    """The blocks of ``size`` voxels that hold anything, in rising order of their indices.

    This is a `CentrelineSource`. Blocks are fused only by `load`, so for a large volume each
    worker fuses those of its own region.
    """

    results: dict[BlockIndex, BlockResult]
    size: int

    def total_nodes(self) -> int:
        return sum(len(result.curves.curve) for result in self.results.values())

    def node_counts(self, shape: Sequence[int]) -> NodeCounts:
        counts = [len(result.curves.curve) for result in self.results.values()]
        return NodeCounts(self._indices, np.array(counts), self.size)

    def part(self, box: Box) -> TracedBlocks:
        centres = (self._indices + 0.5) * self.size - 0.5
        overlapping = map(tuple, self._indices[is_within(centres, box, self.size / 2)].tolist())
        return TracedBlocks({index: self.results[index] for index in overlapping}, self.size)

    def load(self) -> Centrelines:
        results = self.results.values()
        curves = fuse_blocks([result.curves for result in results], self.size)
        return Centrelines(curves, Curves.join([result.trails for result in results]))

    @cached_property
    def _indices(self) -> np.ndarray:
        return np.array(list(self.results)).reshape(-1, 3)
