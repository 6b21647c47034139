"""Progress bars on standard error, for work that takes long enough to wonder."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

_PATIENCE_SECONDS = 1.0


def progress_bar(
    items: Iterable[Any] | None, label: str, show: bool, *, total: int | None = None, done: int = 0
) -> tqdm:
    """A bar with the time left, which appears only once the work has lasted a second."""
    return tqdm(
        items,
        desc=label,
        total=total,
        initial=done,
        disable=not show,
        delay=_PATIENCE_SECONDS,
        mininterval=0.5,
        leave=False,
    )
