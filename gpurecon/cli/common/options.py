"""Options that several commands share."""

from __future__ import annotations

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace, _ActionsContainer
from typing import TYPE_CHECKING, Any

import gpurecon

if TYPE_CHECKING:
    from gpurecon.structures.volume import Volume


def count(text: str) -> int:
    """Parse a whole number from 0 up."""
    if not text.isdecimal():
        raise ArgumentTypeError(f"expected a whole number from 0 up, not '{text}'")
    return int(text)


def _span(text: str) -> tuple[int | None, int | None]:
    """Parse START:STOP, either of which may be left out."""
    if not (match := re.fullmatch(r"([0-9]*):([0-9]*)", text)):
        raise ArgumentTypeError(f"expected START:STOP in voxels, such as 0:512, not '{text}'")
    start, stop = (int(number) if number else None for number in match.groups())
    return start, stop


_SHARED: dict[str, dict[str, Any]] = {
    "device": {"default": "auto", "help": "auto (CUDA if there is one), cpu, cuda, cuda:1, ..."},
    "config": {"metavar": "PRESET|FILE.toml", "help": "settings other than the defaults"},
    "voxel-size": {"type": float, "nargs": "+", "metavar": "UM", "help": "Z Y X, or Y X, in µm"},
    "channel": {"type": count, "help": "which channel to use, from 0"},
    "axes": {"help": "the file's axes, such as ZCYX, if its metadata is wrong"},
    "scene": {"type": count, "help": "which scene, tile or position, from 0"},
    "time": {"type": count, "help": "which time point, from 0"},
    "region": {
        "type": _span,
        "nargs": "+",
        "metavar": "START:STOP",
        "help": "only this part: Z Y X, or Y X, in voxels of the finest level",
    },
    "level": {"type": count, "metavar": "N", "help": "which level of a pyramid; 0 is the finest"},
    "units": {"choices": ("um", "voxel"), "help": "by default um if the voxel size is known"},
    "seed": {"type": count, "default": 0, "help": "of all random draws, if there are any"},
    "json": {"action": "store_true", "help": "print the result as JSON"},
    "field": {"choices": ("network", "ridge"), "help": "what makes the field (default: network)"},
    "checkpoint": {"metavar": "FILE", "help": "a trained network, in place of the shipped one"},
    "polarity": {
        "choices": ("auto", "bright", "dark"),
        "default": "auto",
        "help": "whether the structures are bright on dark, or dark on bright",
    },
    "scale": {
        "type": float,
        "nargs": "+",
        "metavar": "F",
        "help": "image voxels to a working voxel: in the plane, or Z Y X (default: estimated)",
    },
    "block-size": {"type": count, "metavar": "N", "help": "go in blocks of N³ voxels"},
    "workers": {"type": count, "metavar": "N", "help": "start N local worker processes"},
    "scheduler": {"metavar": "ADDRESS", "help": "use the workers of this Dask scheduler"},
    "work-dir": {"metavar": "DIR", "help": "keep finished blocks here, and resume"},
}
# The options that say how to read an image, and those that say how to make its distance field.
READING = ("voxel-size", "axes", "scene", "time", "region", "level")
FIELD = ("field", "checkpoint", "channel", "polarity", "scale", "device", "block-size", "workers")


def add_shared(parser: _ActionsContainer, *names: str) -> None:
    """Add the shared options with these names, which are keys of `_SHARED`."""
    for name in names:
        parser.add_argument(f"--{name}", **_SHARED[name])


def add_output(parser: ArgumentParser, metavar: str) -> None:
    parser.add_argument("-o", "--output", required=True, metavar=metavar)


def open_image(path: str, options: Namespace) -> Volume:
    """Open an image with the `READING` options."""
    return gpurecon.read_volume(
        path,
        axes=options.axes,
        scene=options.scene,
        time=options.time,
        voxel_size=options.voxel_size,
        region=options.region,
        level=options.level,
    )


def same_part(path: Any, volume: Volume) -> Any:
    """Return the part of a mask or of labels that matches ``volume``, if they cover its whole.

    Any other input, such as points or labels of only that part, stays the path that it is.
    """
    from gpurecon.io.images import IMAGE_SUFFIXES

    part = volume.part
    if part is None or not str(path).lower().rstrip("/").endswith(IMAGE_SUFFIXES):
        return path
    labels = gpurecon.read_volume(path)
    if labels.shape[1:] != part.whole.shape[1:] or labels.shape[0] not in (1, part.whole.shape[0]):
        return path
    labels = labels.level(part.level)
    return labels.region(part.region[labels.is_plane :]) if part.region else labels


def method_options(options: Namespace, *names: str) -> dict[str, Any]:
    """Return the keywords that every method takes, and those with these further ``names``."""
    values = {
        name: getattr(options, name) for name in ("polarity", "units", "device", "seed", *names)
    }
    return {**values, "settings": options.config, "progress": not options.quiet}


def field_options(options: Namespace) -> dict[str, Any]:
    """Return the `FIELD` options as keywords of `trace` and `predict_to_file`."""
    names = (name.replace("-", "_") for name in FIELD)
    values = {name: getattr(options, name) for name in names}
    return {**values, "client": options.scheduler, "progress": not options.quiet}
