"""Handing tasks to Dask workers, of which any may fail, leave or arrive late."""

from __future__ import annotations

import itertools
import logging
import queue
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from gpurecon.errors import GpureconError, InputError, SettingsError, first_line

logger = logging.getLogger(__name__)

Key = TypeVar("Key")
Result = TypeVar("Result")

_TASKS_PER_THREAD = 3  # enough to keep workers busy, few enough that memory stays flat
_ATTEMPTS = 3  # of one task
_POLL_SECONDS = 1.0  # between looks at the workers while no result comes
_QUIET_SECONDS = 5.0  # without workers, before that is said; a restart takes less


@dataclass(frozen=True)
class _Failure:
    """The ``error`` that a task raised, and the address of the ``worker`` that ran it."""

    worker: str
    error: Exception


@dataclass
class _Task(Generic[Key, Result]):
    key: Key
    function: Callable[[], Result]
    failures: list[_Failure] = field(default_factory=list)


class Dispatcher(Generic[Key, Result]):
    """Runs tasks on the workers of a Dask ``client``. See `cluster.run_tasks`."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._running: dict[Any, _Task[Key, Result]] = {}  # by future
        self._ended: queue.SimpleQueue[Any] = queue.SimpleQueue()  # futures, as they end
        self._faulty: set[str] = set()  # workers that failed at a task which another one did
        self._last_seen_workers = time.monotonic()
        self._has_said_no_workers = False

    def results(
        self, tasks: Iterable[tuple[Key, Callable[[], Result]]]
    ) -> Iterator[tuple[Key, Result | InputError]]:
        """Yield each key with its task's result, as they finish."""
        waiting = iter(tasks)
        try:
            self._submit_more(waiting)
            while self._running:
                finished = self._next_finished()
                self._submit_more(waiting)
                if finished is not None:
                    yield finished
        finally:
            if self._running and self._client.status == "running":  # the run has been stopped
                with suppress(OSError):
                    self._client.cancel(list(self._running))

    def _submit_more(self, waiting: Iterator[tuple[Key, Callable[[], Result]]]) -> None:
        room = _TASKS_PER_THREAD * max(sum(self._workers().values()), 1) - len(self._running)
        for key, function in itertools.islice(waiting, max(room, 0)):
            self._submit(_Task(key, function))

    def _submit(self, task: _Task[Key, Result], workers: list[str] | None = None) -> None:
        """Submit a task, to one of ``workers`` unless they have all left."""
        placement = {"workers": workers, "allow_other_workers": True} if workers else {}
        future = self._client.submit(_result_or_failure, task.function, pure=False, **placement)
        self._running[future] = task
        future.add_done_callback(self._ended.put)

    def _next_finished(self) -> tuple[Key, Result | InputError] | None:
        """Wait a moment for a task to end. Return None if none does, or if it is tried again."""
        from distributed import KilledWorker

        try:
            future = self._ended.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return None
        try:
            result = future.result(_POLL_SECONDS) if future.status == "lost" else future.result()
        except TimeoutError:  # its worker left with the result, and Dask runs it again
            self._ended.put(future)
            return None
        except KilledWorker:
            result = InputError("it ended several workers; give them more memory")
        except (CancelledError, OSError) as error:
            raise self._scheduler_lost(error) from None
        except ImportError as error:
            raise SettingsError(
                f"the cluster cannot load a task ({first_line(error)}); install this version of "
                "gpurecon for its scheduler and workers"
            ) from None
        task = self._running.pop(future)
        if not isinstance(result, _Failure):
            self._name_faulty_workers(task)
            return task.key, result
        task.failures.append(result)
        if self._try_again(task):
            return None
        if not isinstance(result.error, InputError):  # such as a device that every worker lacks
            raise result.error
        return task.key, result.error

    def _try_again(self, task: _Task[Key, Result]) -> bool:
        """Submit a failed task again if that may help, and return whether it was."""
        from distributed.comm import get_address_host

        error = task.failures[-1].error
        if len(task.failures) >= _ATTEMPTS or isinstance(error, SettingsError):
            return False
        tried = {failure.worker for failure in task.failures}
        others = self._workers().keys() - tried
        if not others and isinstance(error, GpureconError):  # the same worker would say the same
            return False
        # What is missing or broken, such as a mount or a driver, usually is so for a whole machine.
        tried_hosts = set(map(get_address_host, tried))
        others = {w for w in others if get_address_host(w) not in tried_hosts} or others
        self._submit(task, sorted(others - self._faulty or others))
        return True

    def _name_faulty_workers(self, task: _Task[Key, Result]) -> None:
        """Warn, once for each, of the workers on which a task failed before it succeeded."""
        for failure in task.failures:
            if failure.worker not in self._faulty:
                self._faulty.add(failure.worker)
                logger.warning(
                    "worker %s: failed at a task that then succeeded (%s); check that worker",
                    failure.worker,
                    first_line(failure.error),
                )

    def _workers(self) -> dict[str, int]:
        """Return each worker's count of threads by its address, and warn if there are none."""
        try:
            workers: dict[str, int] = self._client.nthreads()
        except Exception as error:  # Dask raises another class at each stage of closing
            raise self._scheduler_lost(error) from None
        if workers:
            self._last_seen_workers, self._has_said_no_workers = time.monotonic(), False
        elif time.monotonic() - self._last_seen_workers > _QUIET_SECONDS:
            if not self._has_said_no_workers:
                logger.warning(
                    "the cluster has no workers; the run waits until one joins, or you interrupt it"
                )
            self._has_said_no_workers = True
        return workers

    def _scheduler_lost(self, error: BaseException) -> InputError:
        return InputError(
            f"the Dask scheduler is gone ({first_line(error)}); start it and run again. "
            "Finished blocks are kept if there is a `work_dir`"
        )


def _result_or_failure(function: Callable[[], Result]) -> Result | _Failure:
    """Run a task on a worker, and return its error instead of raising it."""
    from distributed import get_worker

    try:
        return function()
    except Exception as error:
        address = get_worker().address
        if isinstance(error, GpureconError):  # without its cause, which may not be picklable
            return _Failure(address, type(error)(str(error)))
        error.add_note(f"On worker {address}:\n{traceback.format_exc()}")
        return _Failure(address, error)
