"""Small pictures of many results, drawn with Pillow, which is quicker than matplotlib."""

from __future__ import annotations

import base64
import io
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from gpurecon.plots.overlay import LARGEST_PROJECTED, distinct_colours, drawn_edges, project
from gpurecon.structures.trees import Trees

_SIDE = 256  # pixels
_IMAGE_GREY = 170  # leaves the trees brighter than the image


def thumbnail(forest: Trees, image: Any) -> str:
    """Draw the trees over the projection of a (z, y, x) array, and return a JPEG in base 64."""
    if forest.units == "um":
        forest = forest.in_units("voxel")
    zoom = _SIDE / max(image.shape[1:])
    height, width = (max(round(zoom * side), 1) for side in image.shape[1:])
    picture = Image.new("RGB", (width, height))
    if np.prod(image.shape, dtype=float) <= LARGEST_PROJECTED:
        plane = project(image)
        low, high = np.quantile(plane, [0.01, 0.999])
        grey = _IMAGE_GREY * np.clip((plane - low) / (high - low or 1), 0, 1)
        picture.paste(Image.fromarray(grey.astype(np.uint8)).resize(picture.size))
    edges = drawn_edges(forest.parent)
    pen = ImageDraw.Draw(picture)
    lines = (zoom * (forest.points[edges][:, :, :0:-1] + 0.5)).reshape(-1, 4)  # x, y, x, y
    colours = 255 * distinct_colours(forest.tree_labels()[edges[:, 0]])
    # At this size many edges fall on the same pixels, so each distinct line is drawn only once.
    for row in np.unique(np.hstack([lines, colours]).astype(int), axis=0).tolist():
        pen.line(row[:4], tuple(row[4:]))
    file = io.BytesIO()
    picture.save(file, "JPEG", quality=80)
    return base64.b64encode(file.getvalue()).decode()
