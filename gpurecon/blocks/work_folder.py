"""The folder in which finished blocks are kept, so that a run can be resumed."""

from __future__ import annotations

import hashlib
import json
import shutil
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike, whole_file, write_json
from gpurecon.structures.boxes import BlockIndex

REMEDY = "choose another `work_dir`, or empty this one"
_CACHED_BLOCKS = 64  # a block and its neighbours, twice over


@dataclass(frozen=True)
class FolderFormat:
    """One method's kind of work folder.

    Attributes
    ----------
    name, version
        Written to ``run.json``. Every version from 1 up to this one is read.
    required_arrays
        The arrays without which a block counts as unfinished. The first has one row for each
        thing that was found in the block.
    implied_choices
        The values of the choices that an older version of the format did not record.
    """

    name: str
    version: int
    required_arrays: tuple[str, ...]
    implied_choices: Mapping[str, Any] = field(default_factory=dict)


class WorkFolder:
    """``run.json`` says what is being done and how, and ``blocks/Z/Y_X.npz`` holds each block.

    Opening a folder refuses one that holds other files, and writes nothing.

    Attributes
    ----------
    earlier_run
        The content of ``run.json`` when the folder was opened, or None for a new folder.
    is_temporary
        Whether the folder is deleted with this object. It is if no path is given, which lets a
        method keep its blocks out of memory when it is not to be resumed.
    """

    def __init__(self, path: PathLike | None, format: FolderFormat) -> None:
        self.is_temporary = not path
        self.path = Path(path or tempfile.mkdtemp(prefix="gpurecon-"))
        self.format = format
        self.earlier_run = self._read_record()
        self._cache: dict[BlockIndex, dict[str, np.ndarray]] = {}
        if self.is_temporary:
            weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def check_choices(self, choices: Mapping[str, Any]) -> None:
        """Refuse a folder whose earlier run was made with other choices.

        A choice that the folder neither records nor implies cannot be compared, and passes.
        """
        if self.earlier_run is None:
            return
        before = {**self.format.implied_choices, **self.earlier_run["identity"]}
        as_stored = json.loads(json.dumps(choices))  # in which tuples are lists
        for name, now in as_stored.items():
            if before.get(name, now) != now:
                raise InputError(
                    f"{self.path}: was made with {name} = {before[name]}, not {now}; {REMEDY}"
                )

    def write_record(self, choices: Mapping[str, Any], details: Mapping[str, Any]) -> None:
        """Write ``run.json``. A later run must make the same ``choices``."""
        header = {"format": self.format.name, "format_version": self.format.version}
        write_json(self.path / "run.json", {**header, "identity": choices, **details})

    def write_block(self, index: BlockIndex, arrays: Mapping[str, Any]) -> None:
        """Save a block's arrays, whole or not at all."""
        with whole_file(self._block_file(index)) as draft, draft.open("wb") as file:
            np.savez_compressed(file, **arrays)

    def read_block(self, index: BlockIndex) -> dict[str, np.ndarray] | None:
        """Return a block's arrays, or None if it is unfinished or damaged."""
        path = self._block_file(index)
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
                arrays = dict(saved)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error):
            return None
        return arrays if arrays.keys() >= {*self.format.required_arrays, "checksum"} else None

    def __getitem__(self, index: BlockIndex) -> dict[str, np.ndarray]:
        """Return a finished block's arrays. Those used last are kept in memory."""
        arrays = self._cache.pop(index, None) or self.read_block(index)
        if arrays is None:
            raise InputError(f"{self.path}: has lost a block; keep it until the result is saved")
        oldest_first = [*self._cache.items(), (index, arrays)]
        self._cache = dict(oldest_first[-_CACHED_BLOCKS:])
        return arrays

    def saved_indices(self) -> list[BlockIndex]:
        """List the blocks that have a file, sound or not."""
        files = self.path.glob("blocks/*/*.npz")
        names = ((file.parent.name, *file.stem.split("_")) for file in files)
        return [tuple(map(int, name)) for name in names if all(map(str.isdecimal, name))]

    def _block_file(self, index: BlockIndex) -> Path:
        z, y, x = index
        return self.path / "blocks" / str(z) / f"{y}_{x}.npz"

    def _read_record(self) -> dict[str, Any] | None:
        file = self.path / "run.json"
        if not file.exists():
            if self.path.is_file() or any(self.path.glob("[!.]*")):
                raise InputError(f"{self.path}: holds other files; {REMEDY}")
            return None
        try:
            record = json.loads(file.read_text(encoding="utf-8"))
            if record["format"] != self.format.name:
                raise ValueError
            version = record["format_version"]
            record["identity"] = dict(record["identity"])
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{file}: is damaged or from other work; {REMEDY}") from None
        if version not in range(1, self.format.version + 1):
            raise InputError(f"{self.path}: has format {version}; upgrade gpurecon to resume it")
        return dict(record)


def file_stamp(source: str | None) -> str | None:
    """Return a digest of the names, sizes and times of an input's files, or None for an array.

    The digest changes whenever the files may have.
    """
    if source is None or not Path(source).exists():
        return None
    root = Path(source).resolve()
    digest = hashlib.sha256()
    for path in sorted(root.rglob("*")) if root.is_dir() else [root]:
        status = path.stat()
        digest.update(repr((str(path), status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()
