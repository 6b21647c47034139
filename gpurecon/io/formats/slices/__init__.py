"""A folder of slices. `reader` opens it, with the arrangement that `names` works out."""

from gpurecon.io.formats.slices.reader import open_image

__all__ = ["open_image"]
