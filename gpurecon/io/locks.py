"""Locks by which one run keeps others out of a file or folder that it writes.

They are the operating system's, so they end with their process, however it ends. The lock's file
is removed afterwards, and one that a killed run leaves behind holds nothing up.
"""

from __future__ import annotations

import errno
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gpurecon.errors import InputError

_POLL_SECONDS = 0.05
_HELD_ELSEWHERE = (errno.EAGAIN, errno.EACCES)  # any other error means that there are no locks


class InUseError(InputError):
    """Another run holds the lock."""


@contextmanager
def locked(file: Path, guarded: object, patience: float = 0.0) -> Iterator[bool]:
    """Hold the lock ``file``, against other processes and other threads.

    If it is not free within ``patience`` seconds, raise an `InUseError` that names ``guarded``.
    Yields False, and holds nothing, on a file system that has no locks.
    """
    deadline = time.monotonic() + patience
    while (attempt := _try_to_lock(file)) is None:
        if time.monotonic() >= deadline:
            raise InUseError(
                f"{guarded}: is in use by another run; wait until that ends, or choose another name"
            )
        time.sleep(_POLL_SECONDS)
    descriptor, is_held = attempt
    try:
        yield is_held
    finally:
        with suppress(OSError):  # removed while it is held; Windows refuses that, and tries below
            file.unlink()
        os.close(descriptor)
        if sys.platform == "win32":
            with suppress(OSError):
                file.unlink()


def _try_to_lock(file: Path) -> tuple[int, bool] | None:
    """Return the open file and whether it is locked, or None if another run holds it."""
    while True:
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno not in _HELD_ELSEWHERE:
                return descriptor, False
            os.close(descriptor)
            return None
        # The last holder may have removed the file since it was opened, and then it guards nothing.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), file.stat()):
                return descriptor, True
        os.close(descriptor)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
