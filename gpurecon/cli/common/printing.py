"""Results on standard output, and faults on standard error."""

from __future__ import annotations

import json
import logging
import math
import re
import sys
from collections.abc import Iterable
from typing import Any

USER_FAULT = 2  # the exit status, as argparse's
# The library's messages name a keyword as `name`, `name="value"` or `name=True`.
_KEYWORD = re.compile(r'(?<![\w/\\])`([a-z_]+)(?:="(\w+)"|=True)?`')
# The keywords whose flags have another name.
_OTHER_FLAGS = {"client": "scheduler", "start_from": "from", "settings": "config"}


def keywords_to_flags(message: str) -> str:
    """Return the message with the command's flags in place of Python's keywords."""

    def flag(match: re.Match[str]) -> str:
        name = _OTHER_FLAGS.get(match[1], match[1]).replace("_", "-")
        return f"--{name} {match[2]}" if match[2] else f"--{name}"

    return _KEYWORD.sub(flag, message)


class FlagFormatter(logging.Formatter):
    """Formats log messages with flags in place of keywords."""

    def format(self, record: logging.LogRecord) -> str:
        return keywords_to_flags(super().format(record))


def report_failures(messages: Iterable[str]) -> int:
    """Print each on one line of standard error, and return the exit status that they call for."""
    status = 0
    for message in messages:
        print("gpurecon:", *keywords_to_flags(message).splitlines(), file=sys.stderr)
        status = USER_FAULT
    return status


def print_values(values: dict[str, Any], as_json: bool = False) -> None:
    """Print one name and value a line, or JSON, in which what is not finite is null."""
    if as_json:
        finite = {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in values.items()
        }
        print(json.dumps(finite))
        return
    width = max(map(len, values))
    for name, value in values.items():
        print(f"{name:<{width}}  {'unknown' if value is None else value}")
