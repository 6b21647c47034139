"""TOML settings: a preset from ``configs/``, or the user's own file."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

from gpurecon.errors import SettingsError
from gpurecon.io.atomic import PathLike
from gpurecon.io.text import read_text
from gpurecon.runtime.settings import Settings, suggestion
from gpurecon.runtime.shipped import shipped_folder

__all__ = ["load_settings"]

FORMAT_VERSION = 1
_SECTIONS = ("trace", "train", "segment", "spines", "nuclei", "cultures")
_MOST_BYTES = 1_000_000
_MOST_DOTS = 200  # in a line
_TOO_DEEP = "is nested too deeply; write each setting as name = value, under one [table]"
Kind = TypeVar("Kind", bound=Settings)


def presets() -> dict[str, Path]:
    """Return the shipped presets' files by their names."""
    return {path.stem: path for path in sorted(shipped_folder("configs").glob("*.toml"))}


def load_settings(kind: type[Kind], config: Kind | PathLike | None) -> Kind:
    """Load settings of one ``kind`` from a preset or a TOML file. None gives the defaults.

    Parameters
    ----------
    kind
        A class such as `TraceSettings`.
    config
        A preset's name, a TOML file, settings of that kind, or None.

    Returns
    -------
    An instance of ``kind``.

    Examples
    --------
    >>> from gpurecon import TraceSettings
    >>> load_settings(TraceSettings, "paper").threshold
    0.5
    """
    if config is None:
        return kind()
    if isinstance(config, Settings):
        if not isinstance(config, kind):
            raise SettingsError(f"expected {kind.__name__}, not {type(config).__name__}")
        return config
    path = presets().get(str(config), Path(config))
    if not path.suffix and not path.is_file():
        raise SettingsError(f"unknown preset '{config}'; {suggestion(str(config), presets())}")
    try:
        if path.is_file() and path.stat().st_size > _MOST_BYTES:
            raise SettingsError("is over 1 MB, so it holds no settings; check the path")
        return kind.from_mapping(_section(_parse(read_text(path)), kind.section))
    except SettingsError as error:
        raise SettingsError(f"{config}: {error}") from None


def _parse(text: str) -> dict[str, Any]:
    """Parse TOML, in which a word processor's curly quotes count as plain ones."""
    # The parser's time and memory grow with the square of the number of parts in a dotted name.
    if any(line.count(".") > _MOST_DOTS for line in text.splitlines()):
        raise SettingsError(_TOO_DEEP)
    try:
        return tomllib.loads(re.sub("[“”]", '"', text))
    except RecursionError:
        raise SettingsError(_TOO_DEEP) from None
    except ValueError as error:  # which is also raised for a number with thousands of digits
        remedy = "write each setting as name = value, with text in quotes"
        if re.search(r"=\s*-?\d+,\d", text):
            remedy = "write numbers with a decimal point, not a comma"
        raise SettingsError(f"not valid TOML: {error}; {remedy}") from None


def _section(document: dict[str, Any], name: str) -> dict[str, Any]:
    """Check a document's version and tables, and return the settings in the table ``name``."""
    document = _lower_case(document)
    version = document.pop("format_version", FORMAT_VERSION)
    if str(version) != str(FORMAT_VERSION):
        raise SettingsError(f"format_version {version!r} is unknown here; upgrade gpurecon")
    for key, table in document.items():
        if not isinstance(table, dict):
            raise SettingsError(f"setting '{key}' is in no table; put it under [{name}]")
        if key not in _SECTIONS:
            raise SettingsError(f"unknown table [{key}]; {suggestion(key, _SECTIONS)}")
    if document and name not in document:
        raise SettingsError(f"has no [{name}] table, so it would change nothing; add one")
    return _lower_case(document.get(name, {}))


def _lower_case(table: dict[str, Any]) -> dict[str, Any]:
    lowered = {key.lower(): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise SettingsError("a name is given twice, in different letter case; keep one")
    return lowered
