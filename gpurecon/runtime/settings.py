"""Validated settings: the base of each method's settings class."""

from __future__ import annotations

import dataclasses
import difflib
import math
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

from gpurecon.errors import SettingsError

_LONGEST_LIST = 16  # such as of scales, each of which is a pass over the image
_MOST_DIGITS = 15  # of a whole number; a float holds so many exactly


def setting(
    default: Any, low: float = -math.inf, high: float = math.inf, *, choices: Iterable[str] = ()
) -> Any:
    """Declare a field of a `Settings` class.

    Its value, or each item if it is a tuple, must lie between ``low`` and ``high`` inclusive, and
    be one of the ``choices`` if there are any.
    """
    limits = {"low": low, "high": high, "choices": tuple(choices)}
    return dataclasses.field(default=default, metadata=limits)


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return advice for an unknown ``name``: the closest known one, or else a list of all."""
    known = sorted(known)
    close = difflib.get_close_matches(name, known, 1)
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(known)}"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The base class of each method's settings.

    On creation, each field is checked against the type of its default and the limits given to
    `setting`. A bad value raises `SettingsError`.
    """

    section: ClassVar[str]  # the table of a TOML file that fills this class

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if not isinstance(field.default, tuple):
                value = _checked(field, value, type(field.default))
            elif isinstance(value, list | tuple) and len(value) > _LONGEST_LIST:
                raise SettingsError(f"{field.name} must list at most {_LONGEST_LIST} values")
            elif isinstance(value, list | tuple) and value:
                value = tuple(_checked(field, item, type(field.default[0])) for item in value)
            else:
                example = list(field.default)
                raise SettingsError(
                    f"{field.name} must be a list like {example}, not {reprlib.repr(value)}"
                )
            object.__setattr__(self, field.name, value)

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> Self:
        """Return the defaults with ``values`` in their place. An unknown name is an error."""
        known = [field.name for field in dataclasses.fields(cls)]
        for name in values:
            if name not in known:
                raise SettingsError(f"unknown setting '{name}'; {suggestion(name, known)}")
        return cls(**values)

    def as_dict(self) -> dict[str, Any]:
        """Return the settings as plain values, as JSON or TOML would hold them."""
        values = dataclasses.asdict(self)
        return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}


_KIND_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def _checked(field: dataclasses.Field[Any], value: Any, kind: type) -> Any:
    """Return ``value`` as a plain value of type ``kind``, or raise if the field forbids it."""
    if hasattr(value, "item") and getattr(value, "ndim", None) == 0:  # a NumPy or torch scalar
        value = value.item()
    if type(value) is int and abs(value) >= 10**_MOST_DIGITS:
        raise SettingsError(f"{field.name} must have at most {_MOST_DIGITS} digits")
    if kind is float and type(value) is int:
        value = float(value)
    if type(value) is not kind:
        raise SettingsError(f"{field.name} must be {_KIND_NAMES[kind]}, not {reprlib.repr(value)}")
    low = field.metadata.get("low", -math.inf)
    high = field.metadata.get("high", math.inf)
    if isinstance(value, int | float) and not (low <= value <= high and math.isfinite(value)):
        span = f"at least {low}" if high == math.inf else f"between {low} and {high}"
        raise SettingsError(f"{field.name} must be {span}, not {value}")
    choices = field.metadata.get("choices")
    if choices and value not in choices:
        raise SettingsError(f"{field.name} must be one of {', '.join(choices)}, not {value!r}")
    return value
