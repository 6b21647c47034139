"""A folder on disk or at a URL, from which small files are read and in which files are listed."""

from __future__ import annotations

import itertools
import json
import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, NoReturn, Self
from urllib.parse import quote

from gpurecon.errors import GpureconError, InputError
from gpurecon.io.formats.stored import file_stamp
from gpurecon.io.formats.stores.urls import AccessDeniedError, Server, context

_LARGEST_METADATA_BYTES = 1 << 27
_MOST_NUMBERED = 10_000  # folders that are sought one by one, where a server lists none
_FILES_IN_FINGERPRINT = 4096


@dataclass(frozen=True)
class _Folder:
    """What both kinds of folder do alike."""

    path: Any

    def __truediv__(self, name: str) -> Self:
        """Return what lies at ``name``, which metadata may have given, within this folder."""
        if (
            PurePosixPath(name).is_absolute()
            or ".." in PurePosixPath(name.replace("\\", "/")).parts
        ):
            raise InputError(f"{self}: refers to {name!r}, outside itself; give that path instead")
        return replace(self, path=self.path / name)

    @property
    def parent(self) -> Self:
        return replace(self, path=self.path.parent)

    def read(self, name: str) -> bytes | None:
        """Return a file's content, or None if there is no such file."""
        raise NotImplementedError

    def look_for(self, name: str) -> bytes | None:
        """Read a file that need not exist. A refusal counts as its absence."""
        try:
            return self.read(name)
        except AccessDeniedError:
            return None

    def json(self, name: str) -> dict[str, Any] | None:
        """Return the object in a JSON file, or None if there is no such file."""
        if (text := self.look_for(name)) is None:
            return None
        if len(text) > _LARGEST_METADATA_BYTES:
            raise InputError(f"{self / name}: is over 128 MB, which no metadata is; restore it")
        try:
            return dict(json.loads(text))
        except (ValueError, TypeError, RecursionError):
            raise InputError(f"{self / name}: is no JSON object; restore it") from None


@dataclass(frozen=True)
class LocalFolder(_Folder):
    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def read(self, name: str) -> bytes | None:
        file = self.path / name
        return file.read_bytes() if file.is_file() else None

    def has(self, name: str) -> bool:
        return (self.path / name).is_file()

    def stamp(self, name: str) -> object:
        """Return something that changes when a file is replaced, or None if it is missing."""
        return file_stamp(self.path / name)

    def ancestors(self) -> list[LocalFolder]:
        return [LocalFolder(path) for path in self.path.resolve().parents]

    def files(self) -> Iterator[str]:
        """Yield the relative paths of all files below this folder."""

        def fail(error: OSError) -> NoReturn:  # or a folder that is unreadable would seem empty
            raise error

        if not self.path.exists():  # no chunk was written
            return
        for place, _, names in os.walk(self.path, onerror=fail, followlinks=True):
            prefix = "".join(f"{part}/" for part in Path(place).relative_to(self.path).parts)
            yield from (prefix + name for name in names)

    def stamps(self, wanted: Callable[[str], object]) -> list[object]:
        """Return the stamps of the first entries with ``wanted`` names, the shallowest first.

        A folder's own stamp changes when a file in it is added, removed or renamed.
        """
        found: list[object] = []
        folders = deque([self.path] if self.path.is_dir() else [])
        while folders and (room := _FILES_IN_FINGERPRINT - len(found)):
            with os.scandir(folders.popleft()) as entries:
                chosen = itertools.islice((e for e in entries if wanted(e.name)), room)
                paths = sorted(Path(entry.path) for entry in chosen)
            found += [(path.name, file_stamp(path)) for path in paths]
            folders += [path for path in paths if path.is_dir()]
        return found

    def key_value_store(self) -> dict[str, Any]:
        return {"driver": "file", "path": f"{self.path.resolve()}/"}

    @contextmanager
    def errors_explained(self) -> Iterator[None]:
        yield


@dataclass(frozen=True)
class RemoteFolder(_Folder):
    """Its methods are those of `LocalFolder`. As text, it is its URL without secrets."""

    path: PurePosixPath
    server: Server

    @classmethod
    def at(cls, url: object) -> RemoteFolder:
        server, path = Server.split(url)
        return cls(path, server)

    def __str__(self) -> str:
        path = self.path.as_posix().rstrip("/")
        return f"{self.server}{quote(path, safe='/:,()=+') if self.server.is_http else path}"

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteFolder, (self.path, self.server)

    @cached_property
    def _store(self) -> Any:
        import tensorstore

        spec = self.key_value_store()
        return tensorstore.KvStore.open(spec, context=context(for_chunks=False)).result()

    def read(self, name: str) -> bytes | None:
        with self.errors_explained():
            result = self._store.read(name).result()
        return bytes(result.value) if result.state == "value" else None

    def has(self, name: str) -> bool:
        return self.look_for(name) is not None

    def stamp(self, name: str) -> object:
        return self.read(name)

    def ancestors(self) -> list[RemoteFolder]:
        return [replace(self, path=path) for path in self.path.parents]

    def files(self) -> Iterator[str] | None:
        """Return None if the server does not list its files."""
        if not self.can_list:
            return None
        try:
            with self.errors_explained():
                return map(bytes.decode, self._store.list().result())
        except AccessDeniedError:
            return None

    @property
    def can_list(self) -> bool:
        return bool(self.key_value_store()["driver"] != "http")

    def key_value_store(self) -> dict[str, Any]:
        return self.server.key_value_store(self.path)

    @contextmanager
    def errors_explained(self) -> Iterator[None]:
        """Turn TensorStore's errors into ours, without the secrets that they hold."""
        try:
            yield
        except GpureconError:
            raise
        except (ValueError, OSError) as error:
            raise self.server.explained(error, self) from None


Folder = LocalFolder | RemoteFolder


def count_numbered(exists: Callable[[int], object]) -> int:
    """Return the first number, from 0, for which something does not exist."""
    return next((number for number in range(_MOST_NUMBERED) if not exists(number)), _MOST_NUMBERED)
