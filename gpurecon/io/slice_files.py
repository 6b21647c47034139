"""Which files of a folder are the slices of an image."""

from __future__ import annotations

from pathlib import Path

SLICE_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg")


def is_slice(file: Path) -> bool:
    """Return whether an existing file is taken for a slice when its folder is read as an image."""
    return file.name.lower().endswith(SLICE_SUFFIXES) and not _is_our_picture(file)


def _is_our_picture(file: Path) -> bool:
    """Return whether a file is a tracing's picture: drawn by matplotlib, and beside an SWC file."""
    if file.suffix != ".png" or not file.with_suffix(".swc").exists():
        return False
    with file.open("rb") as picture:
        return b"Matplotlib" in picture.read(200)
