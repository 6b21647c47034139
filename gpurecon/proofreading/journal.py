"""The file in which every step of proofreading is kept as soon as it is made.

It holds one JSON object a line. The first names the format and the tracing, and each other is an
entry of `history`. Lines are only ever appended.
"""

from __future__ import annotations

import hashlib
import json
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike, os_errors_explained, write_text
from gpurecon.io.locks import locked
from gpurecon.structures.forest import Forest

Entry = dict[str, Any]
JOURNAL_SUFFIX = ".journal.jsonl"
FORMAT, FORMAT_VERSION = "gpurecon proofreading journal", 1
_REMEDY = "move it away to start afresh, or name another with `journal`"


class Journal:
    """An open journal, which no other viewer can open until this one is closed.

    Attributes
    ----------
    entries
        All that it holds, oldest first.
    """

    def __init__(self, path: PathLike, tracing: Forest) -> None:
        self.path = Path(path)
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "tracing": _digest(tracing)}
        with os_errors_explained(path), ExitStack() as stack:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(self.path.with_name(f".{self.path.name}.lock"), path))
            if not self.path.exists():
                write_text(path, json.dumps(header) + "\n")
            self.entries, self._length = self._read(header)
            self._file = stack.enter_context(self.path.open("r+b", buffering=0))
            self._resources = stack.pop_all()

    def append(self, entry: Entry) -> None:
        """Put an entry on the disk."""
        if self._file.closed:
            raise InputError(f"{self.path}: is closed; open the tracing again")
        line = (json.dumps(entry, separators=(",", ":"), default=_plain) + "\n").encode()
        with os_errors_explained(self.path):
            self._file.seek(self._length)
            self._file.truncate()  # drops a line that a crash left unfinished
            try:
                written = 0
                while written < len(line):
                    written += self._file.write(line[written:])
                os.fsync(self._file.fileno())
            except OSError:
                self._file.truncate(self._length)
                raise
        self._length += len(line)
        self.entries.append(json.loads(line))

    def close(self) -> None:
        self._resources.close()

    def damaged(self, entry: int) -> InputError:
        """Return the error for the entry with this index."""
        with os_errors_explained(self.path):
            lines = self.path.read_bytes().split(b"\n")
        numbers = [number for number, line in enumerate(lines, 1) if line.strip()]
        line_number = numbers[entry + 1]  # the first is the header
        return InputError(f"{self.path}: line {line_number} is damaged; mend it, {_REMEDY}")

    def _read(self, header: Entry) -> tuple[list[Entry], int]:
        """Return the entries, and the number of bytes up to the end of the last whole one."""
        content = self.path.read_bytes()
        *lines, last = content.split(b"\n")
        found = _parsed(lines[0] if lines else last)
        if found is None or found.get("format") != FORMAT:
            raise InputError(f"{self.path}: is no proofreading journal; {_REMEDY}")
        if (version := found.get("format_version")) not in range(1, FORMAT_VERSION + 1):
            raise InputError(f"{self.path}: has format {version}; upgrade gpurecon to read it")
        if found.get("tracing") != header["tracing"]:
            raise InputError(f"{self.path}: was kept for another tracing of this name; {_REMEDY}")
        if _parsed(last) is not None:  # whole, though an editor or a crash took its line end
            with self.path.open("ab") as file:
                file.write(b"\n")
            return self._read(header)
        entries: list[Entry] = []
        for line in filter(bytes.strip, lines[1:]):
            if (entry := _parsed(line)) is None:
                raise self.damaged(len(entries))
            entries.append(entry)
        return entries, len(content) - len(last)


def _parsed(line: bytes) -> Entry | None:
    """Return the JSON object on a line, or None if it holds none."""
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return entry if isinstance(entry, dict) else None


def _plain(value: Any) -> Any:
    """Convert NumPy's arrays and numbers for JSON."""
    return value.tolist()


def _digest(tracing: Forest) -> str:
    """Return a checksum of the nodes' positions and parents, which the entries' rows refer to."""
    content = tracing.points.astype("<f8").tobytes() + tracing.parent.astype("<i8").tobytes()
    return hashlib.sha256(content).hexdigest()
