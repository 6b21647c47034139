"""Files are written whole or not at all, and never over an input."""

from __future__ import annotations

import errno
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gpurecon.errors import InputError

PathLike = str | os.PathLike[str]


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
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path to write, which replaces ``path`` if the block raises nothing."""
    target = Path(path)
    draft = target.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        if draft.is_dir() and target.is_dir():  # a folder cannot be renamed over another
            old = target.replace(draft.with_suffix(".old"))
            draft.replace(target)
            shutil.rmtree(old)
        else:
            draft.replace(target)
    except OSError as error:
        raise InputError(
            f"{target}: cannot be written ({error.strerror or error}); choose another place"
        ) from error
    finally:
        with suppress(OSError):  # it was never made, or is gone
            shutil.rmtree(draft) if draft.is_dir() else draft.unlink()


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
