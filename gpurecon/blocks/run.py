"""The one block run: it resumes what a work folder holds, and does the rest.

A method uses it in three steps::

    run = BlockRun.open(volume, size, folder, choices)      # refuses a folder of other work
    plan = run.saved_plan(restore) or measure_a_new_plan()  # all blocks must follow one plan
    for index, arrays in run.results(job, working_image, ...):
        ...
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from gpurecon.blocks.grid import BlockGrid
from gpurecon.blocks.tasks import Arrays, BlockJob, checksum, run_block_tasks
from gpurecon.blocks.work_folder import REMEDY, WorkFolder, file_stamp
from gpurecon.errors import InputError
from gpurecon.network.checkpoint import shipped_with_digest
from gpurecon.runtime.progress import progress_bar
from gpurecon.runtime.workers import Devices
from gpurecon.structures.boxes import BlockIndex
from gpurecon.structures.volume import Volume

logger = logging.getLogger(__name__)

Plan = TypeVar("Plan")

_FAILURES_NAMED = 5  # blocks, in one line of error
_BLOCKS_SPOT_CHECKED = 2  # of files that look untouched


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
    """

    volume: Volume
    size: int
    folder: WorkFolder | None
    choices: Mapping[str, Any]
    finished: Mapping[BlockIndex, int]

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
            return cls(volume, size, folder, choices, {})
        folder.check_choices(choices)
        return cls(volume, size, folder, choices, _finished_blocks(folder))

    def saved_plan(self, restore: Callable[[dict[str, Any]], Plan]) -> Plan | None:
        """Return the plan that the finished blocks followed, or None if there are none.

        ``restore`` makes the method's plan from the record that it gave to `results`.
        """
        if not self.finished or self.folder is None or self.folder.earlier_run is None:
            return None
        try:
            return restore(self.folder.earlier_run)
        except (KeyError, TypeError, AttributeError):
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
    ) -> Iterator[tuple[BlockIndex, Arrays]]:
        """Yield the index and the arrays of every block, in no fixed order.

        The plan's ``record`` is saved in the work folder first, and each new block as it finishes.
        Blocks that raise an `InputError`, in reading or in the job, are named in one error after
        all the others are done. Arrays that come from the folder also hold the ``checksum``.
        """
        grid = BlockGrid(working_image, self.size, job.margin)
        indices = grid.indices()
        to_do = [index for index in indices if index not in self.finished]
        done = len(indices) - len(to_do)

        if self.folder is not None and not self.folder.is_temporary:
            stamp = file_stamp(self.volume.source)
            self._check_input_is_unchanged(self.folder, grid, stamp)
            self.folder.write_record(self.choices, {"stamp": stamp, **record})
            if self.finished:
                logger.info("resuming: %d of %d blocks are finished", done, len(indices))
            for index in self.finished:
                yield index, self.folder[index]

        failures: dict[BlockIndex, InputError] = {}
        with progress_bar(None, label, progress, total=len(indices), done=done) as bar:
            for index, result in run_block_tasks(job, grid, to_do, devices, client):
                bar.update()
                if isinstance(result, InputError):
                    failures[index] = result
                    continue
                devices.used.add(result.device)
                if self.folder is not None:
                    self.folder.write_block(index, {**result.arrays, "checksum": result.checksum})
                yield index, result.arrays
        if failures:
            raise InputError(self._describe_failures(failures, grid, len(indices)))

    def _check_input_is_unchanged(
        self, folder: WorkFolder, grid: BlockGrid, stamp: str | None
    ) -> None:
        """Refuse to resume if a finished block's voxels are no longer the ones that it saw."""
        to_check = list(self.finished)
        if stamp is not None and stamp == (folder.earlier_run or {}).get("stamp"):
            # The files are untouched. A few full blocks still tell another scene or time apart.
            to_check = to_check[:_BLOCKS_SPOT_CHECKED]
        for index in to_check:
            try:
                pixels = grid.reader(index)()
            except InputError:
                continue  # the saved result is all that is left of this block
            if checksum(pixels) != self.finished[index]:
                raise InputError(
                    f"{folder.path}: was made from other input, as {self.volume.name} differs in "
                    f"{grid.describe(index)}; choose another `work_dir`"
                )

    def _describe_failures(
        self, failures: Mapping[BlockIndex, InputError], grid: BlockGrid, total: int
    ) -> str:
        name = self.volume.name
        named = ", ".join(grid.describe(index) for index in sorted(failures)[:_FAILURES_NAMED])
        cause = str(failures[min(failures)]).removeprefix(f"{name}: ")
        return f"{name}: {len(failures)} of {total} blocks failed, among them {named}: {cause}"


def shipped_checkpoint_begun_with(folder: WorkFolder | None) -> Path | None:
    """Return the shipped network that the run in ``folder`` began with, if it began with one.

    A run goes on with that network even when another one has since become the default.
    """
    if folder is None or folder.earlier_run is None:
        return None
    return shipped_with_digest(folder.earlier_run["identity"].get("checkpoint"))


def _finished_blocks(folder: WorkFolder) -> dict[BlockIndex, int]:
    """Return the input's checksum for each sound block in a folder, the fullest block first."""
    counted_array = folder.format.required_arrays[0]
    blocks = []
    for index in folder.saved_indices():
        if (arrays := folder.read_block(index)) is not None:
            blocks.append((len(arrays[counted_array]), index, int(arrays["checksum"])))
    return {index: saved_checksum for _, index, saved_checksum in sorted(blocks, reverse=True)}
