"""TIFF and its dialects. Read `reader` first; it calls on the other three files."""

from gpurecon.io.formats.tiff.reader import open_image

__all__ = ["open_image"]
