"""Running one command over many images: on workers, resumably, and into one report."""

from __future__ import annotations

import hashlib
import logging
import threading
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd

from gpurecon.blocks.input_state import file_stamp
from gpurecon.errors import InputError, SettingsError
from gpurecon.io.batch_records import (
    Outcome,
    claimed_batch,
    forget_outcome,
    read_outcome,
    write_outcome,
)
from gpurecon.io.folders import batch_files
from gpurecon.io.formats.stores.urls import without_secrets
from gpurecon.io.images import IMAGE_SUFFIXES
from gpurecon.plots.report import Gallery
from gpurecon.runtime.cluster import dask_client, run_tasks
from gpurecon.runtime.progress import progress_bar
from gpurecon.runtime.workers import Devices, Turn
from gpurecon.version import __version__

logger = logging.getLogger(__name__)

# Options that may differ when a batch is resumed. They change where and how fast an image is
# processed, or only the batch's own tables.
_FREE_ON_RESUME = {"run", "image", "images", "output", "quiet", "groups", "replicate"}
_FREE_ON_RESUME |= {"device", "workers", "scheduler", "work_dir"}

Work = Callable[[Path, Namespace], Outcome]


def image_paths(names: list[str]) -> list[Path]:
    """Return the named files and the images in the named folders, without masks and somas."""
    _refuse_secrets(names)
    paths = []
    for path in map(Path, names):
        is_batch = path.is_dir() and path.suffix.lower() not in IMAGE_SUFFIXES
        if is_batch:
            files = batch_files(path, IMAGE_SUFFIXES)
            paths += [file for file in files if not file.stem.endswith((".mask", ".somas"))]
        else:
            paths.append(path)
    if not paths:
        raise InputError(f"{names[0]}: holds no image; check the path")
    stem, uses = Counter(path.stem for path in paths).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{uses} images are named {stem}, and would share a result; rename them")
    return paths


def _refuse_secrets(names: list[str]) -> None:
    """Refuse a URL with a password or a query, since a batch names its results by their images."""
    for name in names:
        if (shown := without_secrets(name)) != name:
            raise SettingsError(
                f"{shown}: a batch takes no URL with a password or a query; download it"
            )


@dataclass(frozen=True)
class Batch:
    """The ``outcomes`` by the images' names, and a line for each image that failed."""

    outcomes: dict[str, Outcome]
    failures: list[str]

    @classmethod
    def run(cls, work: Work, inputs: Mapping[Path, list[Any]], options: Namespace) -> Batch:
        """Call ``work`` on each image that no earlier run has finished with the same inputs.

        ``inputs`` maps each image to the other files on which its result depends.
        """
        with claimed_batch(Path(options.output)):
            return cls._run_unfinished(work, inputs, options)

    @classmethod
    def _run_unfinished(
        cls, work: Work, inputs: Mapping[Path, list[Any]], options: Namespace
    ) -> Batch:
        folder = Path(options.output)
        address = getattr(options, "scheduler", None)
        devices = Devices.choose(options.device, client=address)
        stamps = _stamps(inputs, options)
        kept = {path: read_outcome(folder, path.stem, stamp) for path, stamp in stamps.items()}
        done = {path: outcome for path, outcome in kept.items() if outcome}
        faults = {}
        if done:
            logger.info("resuming: %d of %d images are finished", len(done), len(stamps))
        to_do = [path for path in stamps if path not in done]
        for path in to_do:
            forget_outcome(folder, path.stem)  # its files are about to change
        with (
            dask_client(options.workers, address) as client,
            progress_bar(None, "images", not options.quiet, total=len(kept), done=len(done)) as bar,
        ):
            do = partial(_do_image, work, devices.turn(client), options)
            tasks = ((path, partial(do, path)) for path in to_do)
            for path, result in run_tasks(tasks, client):
                bar.update()
                if isinstance(result, InputError):
                    faults[path] = str(result)
                    continue
                if client is not None:  # a worker's own log does not reach the user
                    for warning in result.warnings:
                        logger.warning("%s", warning)
                write_outcome(folder, path.stem, stamps[path], result)
                done[path] = result
        outcomes = {path.stem: done[path] for path in stamps if path in done}
        return cls(outcomes, [faults[path] for path in stamps if path in faults])

    @property
    def devices(self) -> str:
        """The names of the devices that were used, as one text."""
        return ", ".join(sorted({outcome.device for outcome in self.outcomes.values()}))

    def table(self, file: str) -> pd.DataFrame:
        """Return one table of all images' rows, with the image's name as the first column."""
        tables = ((name, outcome.tables[file]) for name, outcome in self.outcomes.items())
        named = [table.assign(image=name)[["image", *table]] for name, table in tables]
        return pd.concat(named, ignore_index=True)

    def sections(
        self, tables: Mapping[str, Any], failures_title: str = "Not traced"
    ) -> dict[str, Any]:
        """Return the report's sections: what went wrong, the ``tables``, and the thumbnails."""
        outcomes = self.outcomes.items()
        lists = {
            failures_title: self.failures,
            "Warnings": [line for _, outcome in outcomes for line in outcome.warnings],
        }
        gallery = Gallery([(name, one.files[0], one.thumbnail) for name, one in outcomes])
        filled = {title: lines for title, lines in lists.items() if lines}
        return {**filled, **tables, "Pictures": gallery}


def _stamps(inputs: Mapping[Path, list[Any]], options: Namespace) -> dict[Path, str]:
    """Return for each image a digest of the version, options and files that make its result."""
    chosen = sorted(item for item in vars(options).items() if item[0] not in _FREE_ON_RESUME)
    stamp_of = cache(file_stamp)
    stamps = {}
    for path, others in inputs.items():
        files = [stamp_of(file and str(file)) for file in (path, options.config, *others)]
        stamps[path] = hashlib.sha256(repr((__version__, chosen, files)).encode()).hexdigest()
    return stamps


def _do_image(work: Work, turn: Turn, options: Namespace, path: Path) -> Outcome:
    """Call ``work`` on one image, quietly and with no workers of its own, and keep its warnings."""
    with turn() as device, _collected_warnings() as warnings:
        overrides = {"device": str(device), "quiet": True, "workers": None, "scheduler": None}
        try:
            outcome = work(path, Namespace(**vars(options) | overrides))
        except SettingsError as error:  # it fails this image, and not the whole batch
            raise InputError(str(error)) from None
    return replace(outcome, device=str(device), warnings=warnings)


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Yield a list that collects the warnings that this thread logs."""
    lines, thread = list[str](), threading.get_ident()

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.thread == thread:
                lines.append(record.getMessage())

    source, collector = logging.getLogger("gpurecon"), Collector(logging.WARNING)
    source.addHandler(collector)
    try:
        yield lines
    finally:
        source.removeHandler(collector)
