"""Converting volumes, tracings and meshes to napari layers, and back."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import gpurecon
from gpurecon.graphs.traversal import parent_edges
from gpurecon.napari.deferred import DeferredArray
from gpurecon.plots.overlay import distinct_colours
from gpurecon.structures.boxes import Box, Tile, box_origin
from gpurecon.structures.volume import LazyArray

LayerData = tuple[Any, dict[str, Any], str]  # napari's form of a layer: data, options and type
_MOST_VOXELS_IN_MEMORY = 1 << 28  # a larger image is read as it is shown
# Half the sides of the two samples that the contrast of such an image is set from.
_COARSE_SAMPLE, _FINE_SAMPLE = (0, 256, 256), (4, 32, 32)
_BLACK_AND_WHITE = (1, 99.9)  # percentiles
_LEAST_WHITE = 10  # deviations of the noise above the median, so that noise stays dark


def image_layers(volume: gpurecon.Volume, name: str, *, is_lazy: bool = False) -> list[LayerData]:
    """Return one image layer for each channel.

    A large one, or any if ``is_lazy``, is read only where it is shown, from its pyramid if any.
    """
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
            "rgb": False,
            "metadata": {
                "source": volume.source,
                "voxel_size": volume.voxel_size,
                "channel": channel,
            },
        }
        if is_lazy or data.size > _MOST_VOXELS_IN_MEMORY:
            levels = [level.channel(channel) for level in pyramid(volume)]
            options |= {"multiscale": len(levels) > 1, "contrast_limits": contrast_limits(levels)}
            data = [*map(DeferredArray.of, levels)] if len(levels) > 1 else DeferredArray.of(data)
        else:
            data = np.asarray(data)
        layers.append((data, options, "image"))
    return layers


def pyramid(volume: gpurecon.Volume) -> list[gpurecon.Volume]:
    """Return the volume, and each coarser level that is smaller than the one before."""
    levels = [volume]
    for level in map(volume.level, range(volume.levels)):
        if level.data.size < levels[-1].data.size:
            levels.append(level)
    return levels


def contrast_limits(levels: list[Any]) -> tuple[float, float]:
    """Return black and white for the (z, y, x) levels of a pyramid, from two small samples.

    One is in the middle of the coarsest level. The other is in the finest, where noise is stronger,
    around the brightest place of the first.
    """
    coarse_shape = np.array(levels[-1].shape)
    box = _box_around(coarse_shape // 2, _COARSE_SAMPLE, coarse_shape)
    coarse = np.asarray(levels[-1][box], np.float32)
    brightest = np.unravel_index(np.nan_to_num(coarse).argmax(), coarse.shape) + box_origin(box)
    centre = (brightest + 0.5) * levels[0].shape // coarse_shape
    fine = np.asarray(levels[0][_box_around(centre, _FINE_SAMPLE, levels[0].shape)], np.float32)
    values = np.r_[coarse.ravel(), fine.ravel()]
    if not len(values := values[np.isfinite(values)]):
        return 0.0, 1.0
    black, white = np.percentile(values, _BLACK_AND_WHITE)
    noise = 1.48 * np.median(abs(np.nan_to_num(np.diff(fine, append=0)))) / 2**0.5
    white = max(white, np.median(values) + _LEAST_WHITE * noise)
    return float(black), float(white if white > black else max(values.max(), black + 1))


def _box_around(centre: np.ndarray, half_sides: tuple[int, ...], shape: Any) -> Box:
    voxel = tuple(slice(int(index), int(index) + 1) for index in centre)
    return Tile.around(voxel, half_sides, list(map(int, shape))).outer


def volume_of(*layers: Any) -> gpurecon.Volume:
    """Return a `Volume` with the image layers as its channels.

    Its voxel size is the file's, unless the layer's scale has been changed from that. So a scale
    of all ones counts as unknown, unless the file stated it.
    """
    first = layers[0]
    if first is None:
        raise gpurecon.InputError("open an image first")
    arrays = [layer.data[0] if layer.multiscale else layer.data for layer in layers]
    arrays = [array.source if isinstance(array, DeferredArray) else array for array in arrays]
    if first.ndim > 3 or first.rgb or len({array.shape for array in arrays}) > 1:
        raise gpurecon.InputError(f"{first.name}: give 2D or 3D layers of one shape, one a channel")
    size = first.metadata.get("voxel_size")
    scale_from_file = [side or 1 for side in size or (1,) * 3][-first.ndim :]
    if list(first.scale) != scale_from_file:
        size = tuple(first.scale)
    data = arrays[0] if len(arrays) == 1 else _as_channels(arrays)
    z, y, x = (0.0, *map(float, first.translate))[-3:]
    return gpurecon.Volume(
        data, size, first.metadata.get("source"), origin=(z, y, x) if z or y or x else None
    )


def _as_channels(arrays: list[Any]) -> Any:
    """Stack arrays of one shape as (c, z, y, x). The result is lazy if any of them is."""
    if all(isinstance(array, np.ndarray) for array in arrays):
        return np.stack([np.array(array, ndmin=3) for array in arrays])
    channels = [gpurecon.Volume(array).channel() for array in arrays]
    shape, dtype = (len(arrays), *channels[0].shape), np.result_type(*(a.dtype for a in arrays))
    return LazyArray(shape, dtype, partial(_read_channels, channels))


def _read_channels(channels: list[Any], box: Box) -> np.ndarray:
    return np.stack([channel[box[1:]] for channel in channels[box[0]]])


def camera_of(viewer: Any) -> Any:
    return getattr(viewer, "scene", viewer).camera


def scale_and_translation(layer: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return those of a 2D or 3D layer, each as z, y, x."""
    return np.r_[1.0, layer.scale][-3:], np.r_[0.0, layer.translate][-3:]


def placed_as(layer: Any, dims: int = 3) -> dict[str, Any]:
    """Return the options that align a new layer with the last ``dims`` axes of ``layer``."""
    return {"scale": layer.scale[-dims:], "translate": layer.translate[-dims:]}


def forest_layer(forest: gpurecon.Forest, name: str, source: str | None = None) -> LayerData:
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
        "metadata": {"forest": forest, "source": source},
    }
    return np.stack([child, parent - child], 1), options, "vectors"


def mesh_layer(mesh: gpurecon.Mesh, name: str, **options: Any) -> LayerData:
    """Return a surface layer with these further ``options``."""
    return (mesh.vertices, mesh.faces), {"name": name, **options}, "surface"
