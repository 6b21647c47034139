"""The one block run: it resumes what a work folder holds, and does the rest.

A method uses it in three steps::

    run = BlockRun.open(volume, size, folder, choices)      # refuses a folder of other work
    plan = run.saved_plan(restore) or measure_a_new_plan()  # all blocks must follow one plan
    for index, arrays in run.results(job, working_image, ...):
        ...

A method that learns from some blocks which others it needs takes the last step in rounds::

    with run.started(job, working_image, record) as active:
        for index, arrays in active.results(indices, ...):
            ...
"""

from __future__ import annotations

import json
import logging
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gpurecon.blocks.grid import BlockGrid
from gpurecon.blocks.input_state import InputState, changed_probe, checksum, input_stamp
from gpurecon.blocks.tasks import Arrays, BlockJob, run_block_tasks
from gpurecon.blocks.work_folder import REMEDY, WorkFolder
from gpurecon.errors import InputError
from gpurecon.network.checkpoint import shipped_with_digest
from gpurecon.runtime.progress import progress_bar
from gpurecon.runtime.workers import Devices
from gpurecon.structures.boxes import BlockIndex
from gpurecon.structures.volume import LostInputError, Volume

logger = logging.getLogger(__name__)

Plan = TypeVar("Plan")

_FAILURES_NAMED = 5  # blocks, in one line of error
_BLOCKS_SPOT_CHECKED = 2  # of files that look untouched
_NOT_MEASURED = ("gpurecon", "input", "image", "device", "settings", "checkpoint")  # in a record
_PLAN_TOLERANCE = 1e-5  # relative; the rounding of float32 on another device


@dataclass(frozen=True)
class BlockRun:
    """A run over the blocks of one volume.

    Attributes
    ----------
    size
        A block's side, in voxels of the working image.
    folder
        Where blocks are saved, or None if they are not.
    choices
        The facts about the input, and the options, that must be the same when it is resumed.
    finished
        The input's checksum for each block that an earlier run finished, the fullest block first.
    input_state
        The input as it was before the plan was measured.
    is_plan_in_doubt
        Whether the earlier run met unreadable blocks, which its plan may then have passed over.
    """

    volume: Volume
    size: int
    folder: WorkFolder | None
    choices: Mapping[str, Any]
    finished: Mapping[BlockIndex, int]
    input_state: InputState
    is_plan_in_doubt: bool = False

    @classmethod
    def open(
        cls, volume: Volume, size: int, folder: WorkFolder | None, choices: Mapping[str, Any]
    ) -> BlockRun:
        """Begin a run, or take up the one in ``folder`` if it made the same ``choices``.

        ``choices`` are the method's own, as plain values. Those that every method has are added.
        """
        choices = {
            "input shape": volume.shape,
            "voxel size": volume.full_voxel_size,
            "block size": size,
            **choices,
        }
        if folder is None or folder.earlier_run is None:
            return cls(volume, size, folder, choices, {}, InputState.of(volume))
        folder.check_choices(choices)
        earlier, finished = folder.earlier_run, _finished_blocks(folder)
        try:
            corner = changed_probe(volume, earlier.get("probes", ())) if finished else None
        except (TypeError, ValueError, IndexError):
            raise InputError(f"{folder.path}: its run.json is damaged; {REMEDY}") from None
        if corner is not None:
            raise _other_input(folder, volume, "near z {}, y {}, x {}".format(*corner))
        in_doubt = bool(finished and earlier.get("has_failures"))
        return cls(volume, size, folder, choices, finished, InputState.of(volume), in_doubt)

    def saved_plan(self, restore: Callable[[dict[str, Any]], Plan]) -> Plan | None:
        """Return the plan that the finished blocks followed, or None if one must be measured.

        ``restore`` makes the method's plan from the record that it gave to `results`.
        """
        if self.folder is None or self.folder.earlier_run is None:
            return None
        if not self.finished or self.is_plan_in_doubt:
            return None
        try:
            return restore(self.folder.earlier_run)
        except (KeyError, TypeError, AttributeError, ValueError):
            raise InputError(f"{self.folder.path}: its run.json is damaged; {REMEDY}") from None

    def results(
        self,
        job: BlockJob,
        working_image: Any,
        record: Mapping[str, Any],
        devices: Devices,
        client: Any,
        *,
        label: str = "blocks",
        progress: bool = False,
    ) -> Generator[tuple[BlockIndex, Arrays], None, None]:
        """Yield the index and the arrays of every block, in no fixed order.

        See `started` and `ActiveRun.results`.
        """
        with self.started(job, working_image, record) as active:
            indices = active.grid.indices()
            if active.saved:
                logger.info(
                    "resuming: %d of %d blocks are finished", len(active.saved), len(indices)
                )
            yield from active.results(indices, devices, client, label=label, progress=progress)

    @contextmanager
    def started(
        self, job: BlockJob, working_image: Any, record: Mapping[str, Any]
    ) -> Iterator[ActiveRun]:
        """Lock the work folder, check that it fits the input, and save the plan's ``record``.

        At the end, raise `InputError` if the input has changed meanwhile.
        """
        grid = BlockGrid(working_image, self.size, job.margin)
        with self.folder.claimed() if self.folder else nullcontext():
            active = ActiveRun(self, job, grid, record, self._blocks_to_keep(grid, record))
            active.save_record()
            yield active
            active.check_input_is_unchanged()
            if self.is_plan_in_doubt:
                active.save_record(is_finished=True)

    def _blocks_to_keep(self, grid: BlockGrid, record: Mapping[str, Any]) -> dict[BlockIndex, int]:
        """Return the finished blocks, unless the plan has changed. Refuse those of other voxels."""
        if self.folder is None or (earlier := self.folder.earlier_run) is None:
            return {}
        if self.is_plan_in_doubt and not _is_alike(json.loads(json.dumps(record)), earlier):
            logger.warning(
                "%s: was measured while part of it was unreadable, and measures otherwise now; "
                "its %d finished blocks are made again",
                self.volume.name,
                len(self.finished),
            )
            self.folder.remove_blocks()
            return {}
        to_check = list(self.finished.items())
        stamp = self.input_state.stamp
        if stamp is not None and stamp == earlier.get("stamp"):
            # The files are untouched. A few full blocks still tell another scene or time apart.
            to_check = to_check[:_BLOCKS_SPOT_CHECKED]
        if (changed := _first_changed_block(grid, to_check)) is not None:
            raise _other_input(self.folder, self.volume, f"in {grid.describe(changed)}")
        return dict(self.finished)


@dataclass
class ActiveRun:
    """A `BlockRun` that has its plan, and holds its work folder.

    Attributes
    ----------
    saved
        The input's checksum for each block that is done, by an earlier run or by this one.
    has_failures
        Whether a block could not be read or processed.
    """

    run: BlockRun
    job: BlockJob
    grid: BlockGrid
    record: Mapping[str, Any]
    saved: dict[BlockIndex, int]
    has_failures: bool = False

    def results(
        self,
        indices: Sequence[BlockIndex],
        devices: Devices,
        client: Any,
        *,
        label: str = "blocks",
        progress: bool = False,
    ) -> Iterator[tuple[BlockIndex, Arrays]]:
        """Yield the index and the arrays of each of these blocks, in no fixed order.

        Blocks that the work folder holds come from there, and also hold the ``checksum``. Each new
        one is saved as it finishes. Blocks that raise an `InputError`, in reading or in the job,
        are named in one error after all the others are done. A `LostInputError` ends the run.
        """
        folder, to_do = self.run.folder, []
        for index in indices:
            if folder is not None and index in self.saved:
                yield index, folder[index]
            else:
                to_do.append(index)

        failures: dict[BlockIndex, InputError] = {}
        done = len(indices) - len(to_do)
        with progress_bar(None, label, progress, total=len(indices), done=done) as bar:
            for index, result in run_block_tasks(self.job, self.grid, to_do, devices, client):
                bar.update()
                if isinstance(result, LostInputError):
                    raise result
                if isinstance(result, InputError):
                    failures[index] = result
                    if not self.has_failures:
                        self.has_failures = True
                        self.save_record()
                    continue
                devices.used.add(result.device)
                if folder is not None:
                    folder.write_block(index, {**result.arrays, "checksum": result.checksum})
                self.saved[index] = result.checksum
                yield index, result.arrays
        if failures:
            raise InputError(self._describe_failures(failures, len(indices)))

    def save_record(self, *, trusts_stamp: bool = True, is_finished: bool = False) -> None:
        """Write the plan and the input's state to the work folder, if it is one that is kept.

        An earlier run's failures stay on record until this one ``is_finished`` without any.
        """
        folder, state = self.run.folder, self.run.input_state
        if folder is not None and not folder.is_temporary:
            facts = {
                "stamp": state.stamp if trusts_stamp else None,
                "probes": state.probes,
                "has_failures": self.has_failures
                or (self.run.is_plan_in_doubt and not is_finished),
            }
            folder.write_record(self.run.choices, {**facts, **self.record})

    def check_input_is_unchanged(self) -> None:
        """Raise `InputError` if the blocks may have seen different versions of the input."""
        volume, before = self.run.volume, self.run.input_state
        is_changed = changed_probe(volume, before.probes) is not None
        if not is_changed and input_stamp(volume) != before.stamp:
            # The files may only have been touched, so the voxels decide.
            is_changed = _first_changed_block(self.grid, list(self.saved.items())) is not None
        if is_changed:
            self.save_record(trusts_stamp=False)  # so the next run checks every block
            raise InputError(
                f"{volume.name}: changed while it was being read, so the result would mix two "
                "images; run again once nothing writes to it"
            )

    def _describe_failures(self, failures: Mapping[BlockIndex, InputError], total: int) -> str:
        name, first = self.run.volume.name, sorted(failures)[:_FAILURES_NAMED]
        named = ", ".join(map(self.grid.describe, first))
        cause = str(failures[first[0]]).removeprefix(f"{name}: ")
        return f"{name}: {len(failures)} of {total} blocks failed, among them {named}: {cause}"


def shipped_checkpoint_begun_with(folder: WorkFolder | None) -> Path | None:
    """Return the shipped network that the run in ``folder`` began with, if it began with one.

    A run goes on with that network even when another one has since become the default.
    """
    if folder is None or folder.earlier_run is None:
        return None
    return shipped_with_digest(folder.earlier_run["identity"].get("checkpoint"))


def _other_input(folder: WorkFolder, volume: Volume, where: str) -> InputError:
    return InputError(
        f"{folder.path}: was made from other input, as {volume.name} differs {where}; "
        "choose another `work_dir`"
    )


def _first_changed_block(
    grid: BlockGrid, checksums: Sequence[tuple[BlockIndex, int]]
) -> BlockIndex | None:
    """Return the first block whose voxels no longer have that checksum, if there is one."""
    is_shown = logger.isEnabledFor(logging.INFO)
    for index, saved_checksum in progress_bar(checksums, "checking the input", is_shown):
        try:
            if checksum(grid.reader(index)()) != saved_checksum:
                return index
        except LostInputError:
            raise
        except InputError:
            continue  # the saved result is all that is left of this block
    return None


def _is_alike(now: Any, before: Any) -> bool:
    """Return whether two records, as JSON holds them, agree in all that was measured."""
    if isinstance(now, dict) and isinstance(before, dict):
        names = now.keys() - _NOT_MEASURED
        return all(name in before and _is_alike(now[name], before[name]) for name in names)
    if isinstance(now, list) and isinstance(before, list):
        return len(now) == len(before) and all(map(_is_alike, now, before))
    if isinstance(now, float) and isinstance(before, float):
        return bool(np.isclose(now, before, _PLAN_TOLERANCE, 0, equal_nan=True))
    return bool(now == before)


def _finished_blocks(folder: WorkFolder) -> dict[BlockIndex, int]:
    """Return the input's checksum for each sound block in a folder, the fullest block first."""
    counted_array = folder.format.required_arrays[0]
    blocks = []
    for index in folder.saved_indices():
        if (arrays := folder.read_block(index)) is not None:
            blocks.append((len(arrays[counted_array]), index, int(arrays["checksum"])))
    return {index: saved_checksum for _, index, saved_checksum in sorted(blocks, reverse=True)}
