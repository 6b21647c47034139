"""The folder in which finished blocks wait, so that a run can be resumed."""

from __future__ import annotations

import hashlib
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike, whole_file, write_json
from gpurecon.structures.boxes import BlockIndex

_REMEDY = "choose another `work_dir`, or empty this one"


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
    """``run.json`` says what is being done and how; ``blocks/Z/Y_X.npz`` holds each block."""

    format: ClassVar[str]
    version: ClassVar[int]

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
            if record["format"] != self.format:
                raise ValueError
            version, record["identity"] = record["format_version"], dict(record["identity"])
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{manifest}: is damaged or from other work; {_REMEDY}") from None
        if version not in range(1, self.version + 1):
            raise InputError(f"{self.path}: has format {version}; upgrade gpurecon to resume it")
        return dict(record)

    def check_identity(self, before: dict[str, Any], identity: dict[str, Any]) -> None:
        for name, now in json.loads(json.dumps(identity)).items():
            if before.get(name, now) != now:
                raise InputError(
                    f"{self.path}: was made with {name} = {before[name]}, not {now}; {_REMEDY}"
                )

    def begin(self, identity: dict[str, Any], **details: Any) -> None:
        record = {"format": self.format, "format_version": self.version, "identity": identity}
        write_json(self.path / "run.json", {**record, **details})

    def write(self, cell: BlockIndex, **arrays: Any) -> None:
        with whole_file(self._file(cell)) as draft, draft.open("wb") as file:
            np.savez_compressed(file, **arrays)

    def read(self, cell: BlockIndex) -> dict[str, np.ndarray] | None:
        """None for a block that is unfinished, or that a crash of the machine left damaged."""
        try:
            with self._file(cell).open("rb") as file, np.load(file, allow_pickle=False) as saved:
                return dict(saved)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error):
            return None

    def cells(self) -> list[BlockIndex]:
        """Those that have a file."""
        names = ((p.parent.name, *p.stem.split("_")) for p in self.path.glob("blocks/*/*.npz"))
        return [tuple(map(int, name)) for name in names if all(map(str.isdecimal, name))]

    def _file(self, cell: BlockIndex) -> Path:
        return self.path / "blocks" / str(cell[0]) / f"{cell[1]}_{cell[2]}.npz"
