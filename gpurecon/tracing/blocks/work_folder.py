"""Traced blocks in a work folder."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from gpurecon.blocks.work_folder import WorkFolder
from gpurecon.fields.findings import Findings
from gpurecon.structures.boxes import BlockIndex
from gpurecon.structures.curves import Curves

_CURVE_ARRAYS, _TRAIL = ("points", "curve", "values"), "trail_"


@dataclass(frozen=True)
class TracedBlock:
    """What a block shows, in the working volume's voxels, and the checksum of what it read."""

    findings: Findings
    checksum: int


class TracingFolder(WorkFolder):
    format = "gpurecon work folder"
    version = 2  # 1 had no somas, trails, cues, scale or polarity

    def save(self, cell: BlockIndex, block: TracedBlock) -> None:
        found = block.findings
        arrays = {
            prefix + name: getattr(curves, name)
            for prefix, curves in (("", found.curves), (_TRAIL, found.trails))
            for name in _CURVE_ARRAYS
        }
        self.write(cell, soma_cells=found.soma_cells, checksum=block.checksum, **arrays)

    def finished(self) -> Iterator[tuple[BlockIndex, TracedBlock]]:
        for cell in self.cells():
            saved = self.read(cell) or {}
            if saved.keys() >= {*_CURVE_ARRAYS, "checksum"}:
                yield cell, TracedBlock(_findings(saved), int(saved["checksum"]))


def _findings(saved: Mapping[str, np.ndarray]) -> Findings:
    def curves(prefix: str) -> Curves:
        return Curves(*(saved[prefix + name] for name in _CURVE_ARRAYS))

    if "soma_cells" not in saved:  # format 1
        return replace(Findings.nothing(), curves=curves(""))
    trails = curves(_TRAIL) if _TRAIL + "points" in saved else Findings.nothing().trails
    return Findings(curves(""), saved["soma_cells"], trails)
