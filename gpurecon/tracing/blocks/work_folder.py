"""The folder in which finished blocks wait, so that a run can be resumed."""

from __future__ import annotations

import hashlib
import json
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike, whole_file, write_json
from gpurecon.structures.curves import Curves
from gpurecon.tracing.findings import Findings

FORMAT = "gpurecon work folder"
FORMAT_VERSION = 2  # 1 had no somas, scale or polarity
_REMEDY = "choose another `work_dir`, or empty this one"

Cell = tuple[int, ...]  # a block's place in the grid


@dataclass(frozen=True)
class TracedBlock:
    """What a block shows, in the working volume's voxels, and the checksum of what it read."""

    findings: Findings
    checksum: int


def checksum(pixels: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(pixels).data)


def file_stamp(source: str | None) -> str | None:
    """A digest of the names, sizes and times of an input's files. It changes if they may have."""
    if source is None or not Path(source).exists():
        return None
    root, digest = Path(source).resolve(), hashlib.sha256()
    for path in sorted(root.rglob("*")) if root.is_dir() else [root]:
        status = path.stat()
        digest.update(repr((str(path), status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


class WorkFolder:
    """``run.json`` says what is being traced and how; ``blocks/Z/Y_X.npz`` holds each block."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)

    def earlier_run(self) -> dict[str, Any] | None:
        """The record of the run that began here, if any."""
        manifest = self.path / "run.json"
        if not manifest.exists():
            if self.path.is_file() or any(self.path.glob("[!.]*")):
                raise InputError(f"{self.path}: holds other files; {_REMEDY}")
            return None
        try:
            record = json.loads(manifest.read_text(encoding="utf-8"))
            if record["format"] != FORMAT:
                raise ValueError
            version, record["identity"] = record["format_version"], dict(record["identity"])
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{manifest}: is damaged or from other work; {_REMEDY}") from None
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(f"{self.path}: has format {version}; upgrade gpurecon to resume it")
        return dict(record)

    def check_identity(self, before: dict[str, Any], identity: dict[str, Any]) -> None:
        for name, now in json.loads(json.dumps(identity)).items():
            if before.get(name, now) != now:
                raise InputError(
                    f"{self.path}: was made with {name} = {before[name]}, not {now}; {_REMEDY}"
                )

    def begin(self, identity: dict[str, Any], **details: Any) -> None:
        record = {"format": FORMAT, "format_version": FORMAT_VERSION, "identity": identity}
        write_json(self.path / "run.json", {**record, **details})

    def save(self, cell: Cell, block: TracedBlock) -> None:
        path = self.path / "blocks" / str(cell[0]) / f"{cell[1]}_{cell[2]}.npz"
        curves = block.findings.curves
        with whole_file(path) as draft, draft.open("wb") as file:
            np.savez(
                file,
                points=curves.points,
                curve=curves.curve,
                values=curves.values,
                soma_cells=block.findings.soma_cells,
                checksum=block.checksum,
            )

    def finished(self) -> Iterator[tuple[Cell, TracedBlock]]:
        """The saved blocks. One that a crash of the machine left damaged counts as unfinished."""
        for path in self.path.glob("blocks/*/[0-9]*.npz"):
            try:
                cell = (int(path.parent.name), *map(int, path.stem.split("_")))
                with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
                    curves = Curves(saved["points"], saved["curve"], saved["values"])
                    cells = saved.get("soma_cells", Findings.nothing().soma_cells)
                    block = TracedBlock(Findings(curves, cells), int(saved["checksum"]))
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                continue
            yield cell, block
