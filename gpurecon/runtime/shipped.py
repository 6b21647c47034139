"""The models and presets that come with gpurecon."""

from __future__ import annotations

from importlib import resources
from pathlib import Path


def shipped_folder(name: str) -> Path:
    """Return the path of the installed folder ``"checkpoints"`` or ``"configs"``."""
    return Path(str(resources.files(f"gpurecon.{name}")))


def shipped_model(file: str) -> Path:
    """Return the path of a shipped model, given its file name with the extension."""
    return shipped_folder("checkpoints") / file
