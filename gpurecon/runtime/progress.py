"""Reporting the progress of long work: as bars on standard error, or to a callback."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

__all__ = ["watch_progress"]

Watcher = Callable[[str, int, int], None]
_PATIENCE_SECONDS = 1.0  # before a bar appears
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watch_progress(watcher: Watcher) -> Iterator[None]:
    """Have this thread's work call ``watcher(stage, done, total)``, which may raise to stop it.

    ``total`` is 0 if it is not known.

    Parameters
    ----------
    watcher
        Called after each tile or stage.

    Returns
    -------
    A context manager.
    """
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


class _Bar(tqdm):
    """A tqdm bar that also calls the `watch_progress` callback, even when it is hidden."""

    stage = ""

    def __iter__(self) -> Iterator[Any]:
        watcher = _watcher.get()
        for done, item in enumerate(super().__iter__(), self.n):
            if watcher:
                watcher(self.stage, done, self.total or 0)
            yield item

    def update(self, n: int = 1) -> Any:
        # A bar with items reports from `__iter__`.
        if self.iterable is None and (watcher := _watcher.get()):
            self.n += n * self.disable  # a hidden bar does not count by itself
            watcher(self.stage, self.n, self.total or 0)
        return super().update(n)


def progress_bar(
    items: Iterable[Any] | None, label: str, show: bool, *, total: int | None = None, done: int = 0
) -> tqdm:
    """Return a bar with the time left, which appears only once the work has lasted a second.

    Iterate over it to get the ``items``, or pass None for them and call its ``update``. ``done`` is
    the count to start from. Unless ``show`` is true, it only reports to `watch_progress`.
    """
    bar = _Bar(
        items,
        desc=label,
        total=total,
        initial=done,
        disable=not show,
        delay=_PATIENCE_SECONDS,
        mininterval=0.5,
        leave=False,
    )
    bar.stage = label
    return bar


@contextmanager
def progress_stage(label: str, show: bool) -> Iterator[None]:
    """Show the time taken by a stage that has nothing to count, and report its start."""
    if watcher := _watcher.get():
        watcher(label, 0, 0)
    if not show:
        yield
        return
    has_ended = threading.Event()
    clock = tqdm(
        desc=label, bar_format="{desc}: {elapsed}", delay=_PATIENCE_SECONDS, miniters=0, leave=False
    )

    def tick() -> None:
        while not has_ended.wait(_PATIENCE_SECONDS):
            clock.update(0)

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        has_ended.set()
        ticker.join()
        clock.close()
