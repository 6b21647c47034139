"""Small pictures of many results, drawn without matplotlib's layout, which would take longer."""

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
    """The trees over the projection of a (z, y, x) array, as a JPEG file in base 64."""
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
    edges, pen = drawn_edges(forest.parent), ImageDraw.Draw(picture)
    lines = (zoom * (forest.points[edges][:, :, :0:-1] + 0.5)).reshape(-1, 4)
    colours = 255 * distinct_colours(forest.tree_labels()[edges[:, 0]])
    for row in np.unique(np.hstack([lines, colours]).astype(int), axis=0).tolist():
        pen.line(row[:4], tuple(row[4:]))
    picture.save(file := io.BytesIO(), "JPEG", quality=80)
    return base64.b64encode(file.getvalue()).decode()
