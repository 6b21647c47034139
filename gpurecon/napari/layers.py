"""Converting volumes, tracings and meshes to napari layers, and back."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.csgraph import dijkstra

import gpurecon
from gpurecon.graphs.traversal import adjacency, parent_edges
from gpurecon.plots.overlay import distinct_colours

LayerData = tuple[Any, dict[str, Any], str]  # napari's form of a layer: data, options and type
_ARM_NODES = 8  # drawn on each side of a join
_MOST_VOXELS_IN_MEMORY = 1 << 28  # a larger image is read as it is shown


def image_layers(volume: gpurecon.Volume, name: str) -> list[LayerData]:
    """Return one image layer for each channel. A large one is read only where it is shown."""
    count = volume.data.shape[0]
    scale = [side or 1.0 for side in volume.voxel_size or (1,) * 3]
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
        if data.size <= _MOST_VOXELS_IN_MEMORY:
            data = np.asarray(data)
        layers.append((data, options, "image"))
    return layers


def volume_of(*layers: Any) -> gpurecon.Volume:
    """Return a `Volume` with the image layers as its channels.

    Its voxel size is the file's, unless the layer's scale has been changed from that. So a scale
    of all ones counts as unknown, unless the file stated it.
    """
    first = layers[0]
    if first is None:
        raise gpurecon.InputError("open an image first")
    arrays = [layer.data[0] if layer.multiscale else layer.data for layer in layers]
    if first.ndim > 3 or first.rgb or len({array.shape for array in arrays}) > 1:
        raise gpurecon.InputError(f"{first.name}: give 2D or 3D layers of one shape, one a channel")
    size = first.metadata.get("voxel_size")
    scale_from_file = [side or 1 for side in size or (1,) * 3][-first.ndim :]
    if list(first.scale) != scale_from_file:
        size = tuple(first.scale)
    data = arrays[0] if len(arrays) == 1 else np.stack([np.array(a, ndmin=3) for a in arrays])
    z, y, x = (0.0, *map(float, first.translate))[-3:]
    return gpurecon.Volume(
        data, size, first.metadata.get("source"), origin=(z, y, x) if z or y or x else None
    )


def placed_as(layer: Any, dims: int = 3) -> dict[str, Any]:
    """Return the options that align a new layer with the last ``dims`` axes of ``layer``."""
    return {"scale": layer.scale[-dims:], "translate": layer.translate[-dims:]}


def moved(points: np.ndarray, source: Any, target: Any) -> np.ndarray:
    """Convert points from the data coordinates of the layer ``source`` to those of ``target``."""
    return np.asarray((points * source.scale + source.translate - target.translate) / target.scale)


def forest_layer(forest: gpurecon.Forest, name: str) -> LayerData:
    """Return a layer of edges, in one colour a tree. Voxels of known size are scaled to µm."""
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
    """Return a layer that shows a choice between two sets of (m, 2) joins, over ``trees``.

    The joins that stand now, and would be ``undone``, are cyan. Those that would be ``made`` in
    their place are magenta. Each is drawn with a short arm into the tree on either side.
    """
    pairs = np.vstack([undone, made])
    edges = parent_edges(forest.parent)
    is_undone = np.isin(edges, undone).all(1)
    graph = adjacency(len(forest), edges[~is_undone])
    # From each end of each join: the number of edges to every node, if it is within an arm's reach.
    hops = dijkstra(graph, directed=False, indices=pairs.ravel(), unweighted=True, limit=_ARM_NODES)
    furthest = np.where(np.isfinite(hops), hops, -1).argmax(1)
    arm_tips = forest.points[furthest].reshape(-1, 2, 3)
    # Three segments for each join: from one arm's tip to its end, across, and to the other tip.
    corners = np.concatenate([arm_tips[:, :1], forest.points[pairs], arm_tips[:, 1:]], 1)
    starts, steps = corners[:, :-1], np.diff(corners, axis=1)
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
    """Return a surface layer with these further ``options``."""
    return (mesh.vertices, mesh.faces), {"name": name, **options}, "surface"
