"""Files, and sets of files, are written whole or not at all, and never over an input.

All is first written to a hidden draft beside its target. A draft is named after its target and
locked while it is written, so the next run finds and removes one that a killed run left. If that
run had begun to move the earlier result aside, the earlier result is first put back.
"""

from __future__ import annotations

import errno
import hashlib
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from gpurecon.errors import InputError
from gpurecon.io.locks import locked
from gpurecon.io.slice_files import is_slice

PathLike = str | os.PathLike[str]

_PATIENCE_SECONDS = 10  # for another run to finish writing the same target
_RENAMES = "renames.json"  # lies in a draft while its files change places with the earlier ones


@contextmanager
def os_errors_explained(name: object) -> Iterator[None]:
    """Turn an error of the operating system into an `InputError` that gives its cause."""
    try:
        yield
    except OSError as error:
        # These come from a format's reader, or from its seek to an offset in a damaged file.
        if not error.errno or error.errno == errno.EINVAL:
            raise
        raise InputError(refusal_line(error, name)) from error


def refusal_line(error: OSError, name: object = "") -> str:
    """Return one line with the error's path, or else ``name``, its cause and a remedy."""
    path = error.filename or name
    cause = os.strerror(error.errno or errno.EIO).lower()
    remedies = {errno.EACCES: "ask for access", errno.ENOSPC: "free some space"}
    return f"{path}: {cause}; {remedies.get(error.errno or 0, 'check the path')}"


@contextmanager
def claimed_folder(folder: Path, lock_name: str) -> Iterator[bool]:
    """Make a folder, and hold the lock of that name in it. Yields what `locked` does."""
    with ExitStack() as held:
        with os_errors_explained(folder):
            folder.mkdir(parents=True, exist_ok=True)
            is_locked = held.enter_context(locked(folder / lock_name, folder))
        yield is_locked


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path to write, which replaces ``path`` if the block raises nothing."""
    target = Path(path)
    with _draft_folder(target.parent, target.name, target) as folder:
        draft = folder / "new"
        yield draft
        if draft.is_dir() and target.is_dir():  # a folder cannot be renamed over another
            _rename_all(folder, [(target, folder / "old"), (draft, target)])
        else:
            draft.replace(target)


class FileSet:
    """The files of one result in ``folder``, while they are drafts. See `whole_set`."""

    def __init__(self, folder: Path, drafts: Path) -> None:
        self.folder = folder
        self._drafts = drafts
        self._written: list[str] = []
        self._removed: list[str] = []

    def draft(self, name: str) -> Path:
        """Return where to write the file or store that is to become ``folder / name``."""
        self._written.append(name)
        return self._drafts / "new" / name

    def remove(self, name: str) -> None:
        """Have a file of the earlier result removed when the drafts take their places."""
        self._removed.append(name)

    def _renames(self) -> list[tuple[Path, Path]]:
        """List the renames that take all old files out, and only then bring the new ones in.

        The file that was named first is the last to go and the first to come.
        """
        names = dict.fromkeys([*self._written, *self._removed])
        present = [name for name in reversed(names) if os.path.lexists(self.folder / name)]
        out = [(self.folder / name, self._drafts / "old" / name) for name in present]
        return out + [(self._drafts / "new" / name, self.folder / name) for name in self._written]


@contextmanager
def whole_set(folder: PathLike, name: str) -> Iterator[FileSet]:
    """Yield a `FileSet`, whose drafts replace their targets if the block raises nothing.

    After a failure, such as a full disk, the earlier files are all as they were. Even after a
    kill, the folder never holds old and new files together. Sets of one ``name`` take turns.
    """
    folder = Path(folder)
    with _draft_folder(folder, f"the set {name}", folder) as drafts:
        files = FileSet(folder, drafts)
        try:
            yield files
        except InputError as error:  # a writer knows only the draft's path
            raise InputError(str(error).replace(str(drafts / "new"), str(folder))) from error
        _rename_all(drafts, files._renames())


@contextmanager
def _draft_folder(parent: Path, name: str, target: Path) -> Iterator[Path]:
    """Yield an empty hidden folder for the drafts of ``name``, and remove it afterwards.

    An error of the operating system becomes an `InputError` that names ``target``.
    """
    stem = "." + hashlib.sha256(os.fsencode(name)).hexdigest()[:16]
    try:
        parent.mkdir(parents=True, exist_ok=True)
        with locked(parent / f"{stem}.lock", target, _PATIENCE_SECONDS) as is_locked:
            # Without a lock, a draft of the usual name may belong to a run that is still alive.
            folder = parent / f"{stem if is_locked else '.' + uuid.uuid4().hex[:16]}.partial"
            if folder.exists():
                _undo_killed_renames(folder)
                shutil.rmtree(folder)
            folder.mkdir()
            try:
                yield folder
            finally:
                shutil.rmtree(folder, ignore_errors=True)
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        remedy = "free some space, or choose another place" if is_full else "choose another place"
        raise InputError(
            f"{target}: cannot be written ({error.strerror or error}); {remedy}"
        ) from error


def _rename_all(drafts: Path, renames: Sequence[tuple[Path, Path]]) -> None:
    """Rename each source to its target in turn. If that fails or is interrupted, undo them all."""
    listed = [[path.relative_to(drafts.parent).as_posix() for path in pair] for pair in renames]
    (drafts / _RENAMES).write_text(json.dumps(listed))
    begun = []
    try:
        for source, target in renames:
            target.parent.mkdir(parents=True, exist_ok=True)
            begun.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(begun):
            with suppress(OSError):
                if not os.path.lexists(source):  # the last one may not have moved
                    target.replace(source)
        raise
    finally:
        (drafts / _RENAMES).unlink()


def _undo_killed_renames(drafts: Path) -> None:
    """Put the earlier result back, if the run that left ``drafts`` was killed in `_rename_all`."""
    try:
        listed = json.loads((drafts / _RENAMES).read_text())
        renames = [(drafts.parent / source, drafts.parent / target) for source, target in listed]
    except (FileNotFoundError, ValueError, TypeError):  # killed before the first, or after the last
        return
    home = drafts.parent.resolve()
    for source, target in reversed(renames):
        is_within = all(path.parent.resolve().is_relative_to(home) for path in (source, target))
        if is_within and os.path.lexists(target) and not os.path.lexists(source):
            target.replace(source)
    (drafts / _RENAMES).unlink()


def write_text(path: PathLike, text: str) -> None:
    with whole_file(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")


def write_json(path: PathLike, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2) + "\n")


@os_errors_explained("the output")
def check_outputs(outputs: Iterable[PathLike], inputs: Iterable[Any]) -> None:
    """Refuse, before any work, an output that would replace an input or cannot be made."""
    sources = [Path(source) for source in inputs if isinstance(source, str | os.PathLike)]
    sources = [source for source in sources if source.exists()]
    for output in map(Path, outputs):
        if output.exists() and any(output.samefile(source) for source in sources):
            raise InputError(f"{output}: this is also an input; choose another output name")
        is_in_input = output.is_file() and any(map(output.parent.samefile, sources))
        if is_in_input and is_slice(output):
            raise InputError(
                f"{output}: is an image in an input folder; choose another output name"
            )
        is_store = output.suffix.lower() == ".zarr"  # the one kind of output that is a folder
        if is_store and any(output.resolve() in source.resolve().parents for source in sources):
            raise InputError(f"{output}: this holds an input; choose another output name")
        folder = next(parent for parent in output.absolute().parents if parent.exists())
        if not folder.is_dir():
            raise InputError(f"{output}: {folder} is a file, and no folder; choose another place")
        if output.is_dir() and not is_store:
            raise InputError(f"{output}: is a folder, and no file; choose another name")
        with os_errors_explained(output):
            try:  # only an attempt tells a read-only disk from a missing permission
                tempfile.TemporaryFile(dir=folder).close()
            except OSError as error:
                raise OSError(error.errno, error.strerror, str(folder)) from None
