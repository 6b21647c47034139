"""Our data as napari layers, and back."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.csgraph import dijkstra

import gpurecon
from gpurecon.graphs.traversal import adjacency, parent_edges
from gpurecon.plots.overlay import distinct_colours

LayerData = tuple[Any, dict[str, Any], str]
_ARM_NODES = 8  # drawn on each side of a join
_HELD_VOXELS = 1 << 28  # a larger image is read as it is shown


def image_layers(volume: gpurecon.Volume, name: str) -> list[LayerData]:
    """One for each channel. A large one is read only where it is shown."""
    count, scale = volume.data.shape[0], [side or 1.0 for side in volume.voxel_size or (1,) * 3]
    colours = ("gray",) if count == 1 else ("blue", "green", "red", "magenta", "cyan", "yellow")
    layers = []
    for channel, label in enumerate([*volume.channel_names, *[""] * count][:count]):
        data = volume.channel(channel)
        options = {
            "name": name if count == 1 else f"{name} {label or channel}",
            "scale": scale,
            "translate": volume.offset("um"),
            "colormap": colours[channel % len(colours)],
            "blending": "additive",
            "metadata": {"source": volume.source, "voxel_size": volume.voxel_size},
        }
        layers.append((np.asarray(data) if data.size <= _HELD_VOXELS else data, options, "image"))
    return layers


def volume_of(*layers: Any) -> gpurecon.Volume:
    """Image layers as channels. A scale of all ones means unknown, unless the file said so."""
    first = layers[0]
    if first is None:
        raise gpurecon.InputError("open an image first")
    arrays = [layer.data[0] if layer.multiscale else layer.data for layer in layers]
    if first.ndim > 3 or first.rgb or len({array.shape for array in arrays}) > 1:
        raise gpurecon.InputError(f"{first.name}: give 2D or 3D layers of one shape, one a channel")
    size = first.metadata.get("voxel_size")
    if list(first.scale) != [side or 1 for side in size or (1,) * 3][-first.ndim :]:
        size = tuple(first.scale)
    data = arrays[0] if len(arrays) == 1 else np.stack([np.array(a, ndmin=3) for a in arrays])
    z, y, x = (0.0, *map(float, first.translate))[-3:]
    return gpurecon.Volume(
        data, size, first.metadata.get("source"), origin=(z, y, x) if z or y or x else None
    )


def placed_as(layer: Any, dims: int = 3) -> dict[str, Any]:
    """The options that lay a layer of voxels over ``layer``."""
    return {"scale": layer.scale[-dims:], "translate": layer.translate[-dims:]}


def moved(points: np.ndarray, source: Any, target: Any) -> np.ndarray:
    """Points of one layer's data, in another's."""
    return np.asarray((points * source.scale + source.translate - target.translate) / target.scale)


def forest_layer(forest: gpurecon.Forest, name: str) -> LayerData:
    """Edges, in one colour a tree. Voxels are scaled to µm if the tracing knows their size."""
    edges = parent_edges(forest.parent)
    child, parent = forest.points[edges].transpose(1, 0, 2)
    scale = forest.voxel_size if forest.units == "voxel" and forest.voxel_size else (1.0,) * 3
    colours = distinct_colours(forest.tree_labels()[edges[:, 0]])
    options = {
        "name": name,
        "scale": scale,
        "translate": forest.origin if forest.units == "voxel" and forest.origin else (0.0,) * 3,
        "edge_color": colours if len(edges) else "white",
        "edge_width": float(np.median(forest.edge_lengths()) / 2 or 1) if len(edges) else 1,
        "vector_style": "line",
        "metadata": {"forest": forest},
    }
    return np.stack([child, parent - child], 1), options, "vectors"


def choice_layer(
    forest: gpurecon.Forest, undone: np.ndarray, made: np.ndarray, trees: Any
) -> LayerData:
    """Chords across the (m, 2) joins: cyan where they stand, and magenta for the alternative."""
    pairs, edges = np.vstack([undone, made]), parent_edges(forest.parent)
    is_undone = np.isin(edges, undone).all(1)
    graph = adjacency(len(forest), edges[~is_undone])
    along = dijkstra(graph, False, pairs.ravel(), unweighted=True, limit=_ARM_NODES)
    far = forest.points[np.where(np.isfinite(along), along, -1).argmax(1)].reshape(-1, 2, 3)
    starts = np.concatenate([far[:, :1], forest.points[pairs]], 1)
    steps = np.diff(np.concatenate([starts, far[:, 1:]], 1), axis=1)
    options = {
        "name": "choice",
        **placed_as(trees),
        "edge_color": np.repeat(["cyan"] * len(undone) + ["magenta"] * len(made), 3),
        "edge_width": 2 * trees.edge_width,
        "vector_style": "line",
        "out_of_slice_display": True,
    }
    return np.stack([starts, steps], 2).reshape(-1, 2, 3), options, "vectors"


def mesh_layer(mesh: gpurecon.Mesh, name: str, **options: Any) -> LayerData:
    return (
        (mesh.vertices, mesh.faces),
        {"name": name, **options},
        "surface",
    )
