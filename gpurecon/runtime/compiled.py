"""Compiling plain loops with Numba, and running them on several threads.

A loop is compiled at its first call with each kind of array, which takes about a second. The
machine code is cached on disk, beside the source or else in the user's cache folder. That cache
notices a change only in the loop's own file, so a compiled function calls none from another file.
"""

from __future__ import annotations

import itertools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

import numba
import torch

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")


def compiled(function: Function) -> Function:
    """Compile a function of arrays and numbers. It then runs without Python's global lock."""
    return _compile(function)


def vectorised(function: Function) -> Function:
    """Compile as `compiled` does, and let sums be reordered so that they use vector instructions.

    The last digits of a result may then differ between kinds of processor.
    """
    # Unless it is inlined, a function that another calls exists in two copies, whose sums may be
    # ordered differently. The process that compiles would use one, and those after it the other.
    return _compile(function, fastmath={"reassoc", "contract", "nsz"}, forceinline=True)


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy"}
    dispatcher: Any
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written, so each process compiles for itself
        dispatcher = numba.njit(**options)(function)
    compiled_function: Function = dispatcher
    return compiled_function


def over_ranges(
    work: Callable[..., Result], count: int, *arguments: Any, least: int
) -> list[Result]:
    """Share ``count`` rows among threads, and return each ``work(start, stop, *arguments)``.

    There are as many threads as torch may use, but each gets at least ``least`` rows. Where the
    ranges are cut must not change the result, or it would depend on the machine.
    """
    threads = max(min(torch.get_num_threads(), count // least), 1)
    bounds = [count * part // threads for part in range(threads + 1)]
    return on_threads(lambda ends: work(*ends, *arguments), list(itertools.pairwise(bounds)))


def on_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return ``work(item)`` for each item, computed on as many threads as torch may use.

    That pays for compiled loops, and for NumPy on large arrays: both release Python's global lock.
    ``work`` may call this function itself.
    """
    results: dict[int, Result] = {}
    rows = itertools.count()  # each thread takes the next row that is left
    is_over = threading.Event()  # set by the first thread that finds no row left, or fails

    def take_turns() -> None:
        try:
            while not is_over.is_set() and (row := next(rows)) < len(items):
                results[row] = work(items[row])
        finally:
            is_over.set()

    helper_count = min(torch.get_num_threads(), len(items)) - 1
    helpers = [_pool(os.getpid()).submit(take_turns) for _ in range(helper_count)]
    try:
        take_turns()
    finally:
        # A helper that has not begun is not waited for, as every thread of the pool may be busy.
        begun = [helper for helper in helpers if not helper.cancel()]
        wait(begun)
    for helper in begun:
        helper.result()  # raises its error, if it had one
    return [results[row] for row in range(len(items))]


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """Return this process's threads. A forked child has lost its parent's, and gets new ones."""
    return ThreadPoolExecutor(os.cpu_count(), "gpurecon")
