"""What made a result."""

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
    """The version, input, device and settings of a run, as plain values."""
    return {
        "gpurecon": __version__,
        "input": source or "array",
        "device": str(device),
        **details,
        "settings": settings.as_dict() if settings else {},
    }
