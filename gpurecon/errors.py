"""Faults that the user can mend. Each message names the input, the cause and the remedy.

A message names a keyword in backticks. The command shows its flag in that place.
"""

__all__ = ["DeviceError", "GpureconError", "InputError", "SettingsError"]


class GpureconError(Exception):
    """Base of every error that is no bug in gpurecon."""


class InputError(GpureconError, ValueError):
    """A file or array cannot be used as it is."""


class SettingsError(GpureconError, ValueError):
    """A setting is unknown or out of range."""


class DeviceError(GpureconError, RuntimeError):
    """A device is missing, or too small for the least piece of work."""


def first_line(error: BaseException) -> str:
    """Another library's error, short enough to quote in one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:200] if lines else type(error).__name__
