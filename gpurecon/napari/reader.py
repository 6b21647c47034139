"""Opening images, tracings and meshes."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import gpurecon
from gpurecon.io.meshes import MESH_SUFFIXES
from gpurecon.io.tracings.mouselight import is_other_json
from gpurecon.io.tracings.swc import TRACING_SUFFIXES
from gpurecon.napari.layers import LayerData, forest_layer, image_layers, mesh_layer


def get_reader(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    """Return the function that opens one path, or None for a list or for unknown JSON."""
    return _read if isinstance(path, str) and not is_other_json(path) else None


def _read(path: str) -> list[LayerData]:
    name, suffix = Path(path).stem, Path(path).suffix.lower()
    if path.lower().endswith(TRACING_SUFFIXES):
        return [forest_layer(gpurecon.read_swc(path), f"{name} trees", path)]
    if suffix in MESH_SUFFIXES:
        return [mesh_layer(gpurecon.read_mesh(path), name)]
    return image_layers(gpurecon.read_volume(path), name)
