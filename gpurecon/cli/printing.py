"""Results on standard output, and faults on standard error."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Iterable
from typing import Any

USER_FAULT = 2


def report_failures(messages: Iterable[str]) -> int:
    """Print each on one line of standard error, and return the exit status that they call for."""
    status = 0
    for message in messages:
        print("gpurecon:", *message.splitlines(), file=sys.stderr)
        status = USER_FAULT
    return status


def print_values(values: dict[str, Any], as_json: bool = False) -> None:
    """One name and value a line, or JSON, in which what is not finite is null."""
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
