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
    write_json(path, {"format": f"gpurecon {kind}", "format_version": version, **content})


def read_model(
    path: PathLike, kind: str, version: int, build: Callable[[dict[str, Any]], Model]
) -> Model:
    """What ``build`` makes of the content. It may fail in any way that bad content causes."""
    text = read_text(path)
    try:
        content = json.loads(text)
        if content.pop("format") == f"gpurecon {kind}":
            if (found := content.pop("format_version")) != version:
                raise InputError(f"{path}: has {kind} format {found}; upgrade gpurecon")
            return build(content)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, IndexError):
        pass
    raise InputError(f"{path}: damaged, or not a {kind} of gpurecon; fit one again")
