"""The record, stored with each result, of how it was made."""

from __future__ import annotations

from typing import Any

from gpurecon.runtime.settings import Settings
from gpurecon.version import __version__


def provenance(
    source: str | list[str] | None,
    device: object = "cpu",
    settings: Settings | None = None,
    **details: Any,
) -> dict[str, Any]:
    """Return the version, input, device and settings of a run, as plain values.

    ``source`` names the input files, or is None for an array. ``details`` are further entries.
    """
    return {
        "gpurecon": __version__,
        "input": source or "array",
        "device": str(device),
        **details,
        "settings": settings.as_dict() if settings else {},
    }
