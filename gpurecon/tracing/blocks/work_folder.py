"""Traced blocks in a work folder."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from gpurecon.io.work_folder import WorkFolder
from gpurecon.structures.boxes import Cell
from gpurecon.structures.curves import Curves
from gpurecon.tracing.findings import Findings


@dataclass(frozen=True)
class TracedBlock:
    """What a block shows, in the working volume's voxels, and the checksum of what it read."""

    findings: Findings
    checksum: int


class TracingFolder(WorkFolder):
    format = "gpurecon work folder"
    version = 2  # 1 had no somas, scale or polarity

    def save(self, cell: Cell, block: TracedBlock) -> None:
        curves = block.findings.curves
        self.write(
            cell,
            points=curves.points,
            curve=curves.curve,
            values=curves.values,
            soma_cells=block.findings.soma_cells,
            checksum=block.checksum,
        )

    def finished(self) -> Iterator[tuple[Cell, TracedBlock]]:
        for cell in self.cells():
            saved = self.read(cell) or {}
            if saved.keys() >= {"points", "curve", "values", "checksum"}:
                curves = Curves(saved["points"], saved["curve"], saved["values"])
                cells = saved.get("soma_cells", Findings.nothing().soma_cells)
                yield cell, TracedBlock(Findings(curves, cells), int(saved["checksum"]))
