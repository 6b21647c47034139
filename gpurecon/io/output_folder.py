"""Saving a result's files and report in a folder, in place of all those of an earlier run."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from gpurecon.io.atomic import PathLike, check_outputs, whole_set
from gpurecon.io.image_output import check_image_name, is_our_store, write_volume
from gpurecon.io.tables import write_table
from gpurecon.io.tracings.swc_output import write_swc
from gpurecon.structures.trees import Trees
from gpurecon.structures.volume import Volume

logger = logging.getLogger(__name__)

KEEP = object()  # in place of a file's content: it is there already, as an input
KEPT_WARNING = "%s: is from an earlier run, and kept as it is in use or edited"
_RECORD, _REPORT = "run.json", "report.html"


class OutputFolder:
    """Where a result of one ``kind`` is saved. Results of other kinds may lie beside it.

    ``run.json`` lists the files of each kind with their sizes, so that the next run can remove
    those that it does not write again. ``usual`` are patterns of names that stand in for that list
    in a folder whose ``run.json`` has none, as in the older format.
    """

    def __init__(
        self, path: PathLike, kind: str, inputs: Iterable[Any] = (), usual: Sequence[str] = ()
    ) -> None:
        self.path, self.kind, self.usual = Path(path), kind, usual
        self.inputs = [Path(p) for p in inputs if isinstance(p, str | os.PathLike)]

    def reuses(self, name: str, source: Any) -> bool:
        """Return whether the input ``source`` is this folder's own file of that name."""
        is_path = isinstance(source, str | os.PathLike)
        return is_path and Path(source).resolve() == (self.path / name).resolve()

    def check(self, names: Iterable[str]) -> None:
        """Refuse, before any work, names that would replace an input or cannot be written."""
        paths = [self.path / name for name in (*names, _REPORT, _RECORD)]
        check_outputs(paths, self.inputs)
        for path in paths:
            if path.suffix == ".zarr":
                check_image_name(path)

    def save(
        self,
        files: Mapping[str, Any],
        title: str,
        sections: Mapping[str, Any],
        record: dict[str, Any],
    ) -> None:
        """Write the files and the report, and remove what is left of an earlier run.

        Nothing in the folder changes until every file is written.

        ``files`` maps each name to a table, a tracing, a volume, `KEEP`, or a function that writes
        a path. ``title``, ``sections`` and ``record`` are those of `write_report`.
        """
        from gpurecon.plots.report import write_report  # matplotlib is slow to import

        self.check(name for name, content in files.items() if content is not KEEP)
        with whole_set(self.path, _RECORD) as result:
            # Named first, so that it lists whatever files there are at any moment.
            drafts = result.draft(_RECORD).parent
            sizes = {}
            for name, content in files.items():
                path = self.path / name if content is KEEP else result.draft(name)
                path.parent.mkdir(parents=True, exist_ok=True)
                _write(path, content, record)
                sizes[name] = _size(path)
            listed = self._listed()
            earlier = listed.get(self.kind, {})
            for name in self._removable({n: earlier[n] for n in earlier if n not in files}):
                result.remove(name)
            result.draft(_REPORT)
            write_report(drafts, title, sections, record, files=listed | {self.kind: sizes})

    def clear(self) -> None:
        """Remove an earlier run's files, for a run that has no result."""
        if earlier := self._listed().get(self.kind):
            with whole_set(self.path, _RECORD) as result:
                for name in self._removable({_RECORD: None, **earlier, _REPORT: None}):
                    result.remove(name)

    def _listed(self) -> dict[str, dict[str, int | None]]:
        """Return the earlier runs' files by kind, each with its size in bytes if that is known."""
        try:
            record = json.loads((self.path / _RECORD).read_text(encoding="utf-8"))
            is_older_format = "gpurecon" in record and "files" not in record
            listed = {kind: dict(files) for kind, files in record.get("files", {}).items()}
        except (OSError, ValueError, TypeError, AttributeError, RecursionError):
            is_older_format, listed = False, {}
        matches = (path for pattern in self.usual for path in self.path.glob(pattern))
        ours = (path for path in matches if is_older_format or is_signed(path))
        names = [path.relative_to(self.path).as_posix() for path in ours]
        return {self.kind: dict.fromkeys(names)} | listed

    def _removable(self, sizes: Mapping[str, int | None]) -> Iterator[str]:
        """Yield these files, but leave out with a warning any input and any of another size."""
        for name, size in sizes.items():
            path = self.path / name
            is_removable = path.is_file() or is_our_store(path)
            is_plain_name = not Path(name).is_absolute() and ".." not in Path(name).parts
            is_within = is_plain_name and self.path.resolve() in path.resolve().parents
            if not (is_removable and is_within):
                continue
            is_input = any(source.exists() and path.samefile(source) for source in self.inputs)
            if is_input or size not in (None, _size(path)):
                logger.warning(KEPT_WARNING, path)
            else:
                yield name


def _size(path: Path) -> int:
    """Return the size in bytes of a file, or of all files in a Zarr store."""
    files = path.rglob("*") if path.is_dir() else [path]
    return sum(file.stat().st_size for file in files if file.is_file())


def is_signed(path: Path) -> bool:
    """Return whether an SWC or mesh file's first lines say that gpurecon wrote it."""
    with path.open("rb") as file:
        head = file.read(80)
    return head.startswith(b"# gpurecon {") or b"comment gpurecon mesh" in head


def _write(path: Path, content: Any, record: dict[str, Any]) -> None:
    if isinstance(content, pd.DataFrame):
        write_table(path, content)
    elif isinstance(content, Trees):
        write_swc(content, path)
    elif isinstance(content, Volume):
        write_volume(path, content, provenance=record)
    elif content is not KEEP:
        content(path)
