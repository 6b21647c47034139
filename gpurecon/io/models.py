"""Small models as plain, versioned JSON."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any, TypeVar

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike, write_json
from gpurecon.io.text import read_text

Model = TypeVar("Model")


def write_model(path: PathLike, kind: str, version: int, content: dict[str, Any]) -> None:
    """Write ``content`` as JSON, marked with the model's kind and its format's version."""
    write_json(path, {"format": f"gpurecon {kind}", "format_version": version, **content})


def read_model(
    path: PathLike, kind: str, version: int, build: Callable[[dict[str, Any]], Model]
) -> Model:
    """Check a file's kind and version, and return what ``build`` makes of its content.

    The usual exceptions that bad content causes in ``build`` become an `InputError`.
    """
    text = read_text(path)
    try:
        content = json.loads(text)
        if content.pop("format") == f"gpurecon {kind}":
            if (stated := content.pop("format_version")) != version:
                raise InputError(f"{path}: has {kind} format {stated}; upgrade gpurecon")
            return build(content)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError):
        pass
    raise InputError(f"{path}: damaged, or not a {kind} of gpurecon; fit one again")
