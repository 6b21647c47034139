"""The folder in which finished blocks are kept, so that a run can be resumed."""

from __future__ import annotations

import json
import logging
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike, claimed_folder, os_errors_explained, whole_file, write_json
from gpurecon.io.locks import InUseError, locked
from gpurecon.structures.boxes import BlockIndex

logger = logging.getLogger(__name__)

REMEDY = "choose another `work_dir`, or empty this one"
_CACHED_BLOCKS = 64  # a block and its neighbours, twice over
_LOCK = ".lock"
_TEMPORARY_PREFIX = "gpurecon-blocks-"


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

    Opening a folder refuses one that holds other files or is in use, and changes nothing in it.
    Blocks are written within `claimed`.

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
        self.path = Path(path or tempfile.mkdtemp(prefix=_TEMPORARY_PREFIX))
        self.format = format
        self._cache: dict[BlockIndex, dict[str, np.ndarray]] = {}
        self._checksums: dict[BlockIndex, int] = {}  # of the blocks that this run has seen
        if self.is_temporary:
            _remove_abandoned_temporary_folders()
            held = ExitStack()
            held.callback(shutil.rmtree, self.path, ignore_errors=True)
            held.enter_context(locked(self.path / _LOCK, self.path))
            weakref.finalize(self, held.close)
        elif (self.path / _LOCK).exists():
            with os_errors_explained(self.path), locked(self.path / _LOCK, self.path):
                pass  # a folder in use is refused now, and not after the plan is measured
        self.earlier_run = self._known_record = self._read_record()

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other runs out of the folder, and remove the drafts that killed runs left in it."""
        if self.is_temporary:  # which is locked for as long as it exists
            yield
            return
        with claimed_folder(self.path, _LOCK) as is_locked:
            if self._read_record() != self._known_record:
                raise InputError(f"{self.path}: another run has just used it; try again")
            if is_locked:
                self._remove_drafts()
            else:
                logger.warning("%s: cannot be locked here; let no other run use it", self.path)
            yield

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
        self._known_record = self._read_record()

    def write_block(self, index: BlockIndex, arrays: Mapping[str, Any]) -> None:
        """Save a block's arrays, whole or not at all."""
        with whole_file(self._block_file(index)) as draft, draft.open("wb") as file:
            np.savez_compressed(file, **arrays)
        self._checksums[index] = int(arrays["checksum"])

    def remove_blocks(self) -> None:
        """Remove every saved block."""
        with os_errors_explained(self.path):
            for index in self.saved_indices():
                self._block_file(index).unlink(missing_ok=True)
        self._cache, self._checksums = {}, {}

    def read_block(self, index: BlockIndex) -> dict[str, np.ndarray] | None:
        """Return a block's arrays, or None if it is unfinished or damaged."""
        path = self._block_file(index)
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
                arrays = dict(saved)
        except Exception:  # damage to a zip file or an array's header raises errors of many kinds
            return None
        if not arrays.keys() >= {*self.format.required_arrays, "checksum"}:
            return None
        checksum = int(arrays["checksum"])  # another value would mean another run's block
        return arrays if self._checksums.setdefault(index, checksum) == checksum else None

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

    def _remove_drafts(self) -> None:
        for draft in list(self.path.glob("blocks/*/.*")):
            with suppress(OSError):
                shutil.rmtree(draft) if draft.is_dir() else draft.unlink()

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
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(f"{file}: is damaged or from other work; {REMEDY}") from None
        if version not in range(1, self.format.version + 1):
            raise InputError(f"{self.path}: has format {version}; upgrade gpurecon to resume it")
        return dict(record)


def _remove_abandoned_temporary_folders() -> None:
    """Remove the temporary folders of runs that were killed, which no process holds any more."""
    for blocks in Path(tempfile.gettempdir()).glob(f"{_TEMPORARY_PREFIX}*/blocks"):
        folder = blocks.parent
        with suppress(InUseError, OSError), locked(folder / _LOCK, folder) as is_locked:
            if is_locked and not (folder / "run.json").exists():
                shutil.rmtree(folder, ignore_errors=True)
