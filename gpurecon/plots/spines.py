"""Dendrites, spine classifiers and spine clusters."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.path import Path as Outline
from scipy.spatial import KDTree

from gpurecon.errors import InputError
from gpurecon.io.arrays import volume_of_array
from gpurecon.io.atomic import PathLike
from gpurecon.io.meshes import read_mesh
from gpurecon.plots.figure import Figure
from gpurecon.plots.overlay import distinct_colours, project, show_projection
from gpurecon.plots.thumbnails import thumbnail
from gpurecon.structures.mesh import Mesh
from gpurecon.structures.trees import Trees

__all__ = ["plot_clusters", "plot_dendrite", "plot_fit", "plot_gallery"]

_MOST_FACES = 60_000  # that matplotlib draws in a few seconds
_WIDEST_SHADED_UM = 50  # in a wider image, spines are too small for their shading to show
_BLANK_PX = 256  # the longer side of the image behind the thumbnail of a surface
_PER_CLUSTER = 6  # the number of spines that are shown of each cluster
_MOST_ROWS = 14  # of clusters in the gallery: as many as k-means tries


def plot_dendrite(dendrite: Any, image: Any = None, *, channel: int | None = None) -> Figure:
    """Draw a `Dendrite` along z with its spines coloured and numbered, over its image if given.

    Each dendrite is a line between two dots, with a D before its number.

    Parameters
    ----------
    dendrite
        From `extract_spines`.
    image
        A `Volume` or an array.
    channel
        Which of several, from 0.

    Returns
    -------
    A matplotlib figure.
    """
    figure = Figure()
    axes = figure.subplots()
    surface = dendrite.surface
    colours = vertex_colours(dendrite)
    faces = np.flatnonzero(surface.normals[:, 0] > 0)  # those that face the viewer
    if image is not None:
        volume = volume_of_array(image)
        size = np.array(volume.full_voxel_size or (1, 1, 1))
        _, top, left = corner = volume.offset("um") - size / 2
        _, bottom, right = corner + volume.shape * size
        projection = project(volume.channel(channel))
        show_projection(axes, projection, extent=(left, right, bottom, top))
        axes.images[0].set_interpolation_stage("data")  # a fraction of the time
        axes.set(xlim=(left, right), ylim=(bottom, top))  # which also turns autoscaling off
    if image is not None or len(faces) > _MOST_FACES:
        is_coloured = np.ptp(colours[surface.faces[faces, 0]], axis=1) > 0
        faces = faces[is_coloured]  # the spines, without the grey shaft
    if image is not None and max(right - left, bottom - top) > _WIDEST_SHADED_UM:
        _draw_flat_spines(axes, dendrite)
    else:
        _draw_faces(axes, surface, faces, colours[surface.faces[faces, 0]])
    _draw_shafts(axes, dendrite.shafts)
    ink = "black" if image is None else "white"
    for number, (_, y, x) in enumerate(dendrite.tips):
        axes.text(x, y, str(number), size=7, color=ink)
    axes.yaxis.set_inverted(True)
    axes.set(title=f"{len(dendrite.spines)} spines, {dendrite.density:.2f} per µm", xlabel="µm")
    aspect = np.ptp(axes.get_ylim()) / np.ptp(axes.get_xlim())
    height = np.clip(13 * aspect + 1, 3, 13)
    figure.set_size_inches(13, height)
    # The margins are fixed, because a layout engine would draw the figure twice.
    figure.subplots_adjust(0.05, 0.55 / height, 0.98, 1 - 0.4 / height)
    return figure


def _draw_flat_spines(axes: Axes, dendrite: Any) -> None:
    """Fill each spine's outline as seen along z, as one path, which is quicker than its faces."""
    meshes = dendrite.meshes()
    outlines = [
        Outline.make_compound_path_from_polys(
            mesh.vertices[mesh.faces[mesh.normals[:, 0] > 0], :0:-1]
        )
        for mesh in meshes
    ]
    colours = 0.85 * distinct_colours(np.arange(len(meshes)))
    axes.add_collection(PathCollection(outlines, facecolors=colours, linewidths=0), autolim=False)


def _draw_shafts(axes: Axes, shafts: list[np.ndarray]) -> None:
    """Draw each centreline with a dot at both ends, and its number halfway along."""
    box = {"boxstyle": "round,pad=0.15", "facecolor": "goldenrod", "linewidth": 0}
    for number, line in enumerate(shafts):
        _, y, x = line.T
        axes.plot(x, y, "o-", color="goldenrod", linewidth=0.8, markersize=4, markevery=[0, -1])
        middle = len(line) // 2
        style: dict[str, Any] = {"size": 9, "ha": "center", "va": "center", "bbox": box}
        axes.text(x[middle], y[middle], f"D{number}", zorder=4, **style)


def dendrite_thumbnail(dendrite: Any) -> str:
    """Draw a `Dendrite` small for a batch's report, and return a JPEG in base 64.

    Each shaft is a line, and each spine a stroke from its tip to the nearest shaft.
    """
    nodes = np.concatenate([np.zeros((0, 3)), *dendrite.shafts])
    parent = np.arange(len(nodes)) - 1
    parent[np.cumsum([0, *map(len, dendrite.shafts)])[:-1]] = -1
    feet = KDTree(nodes).query(dendrite.tips)[1] if len(nodes) else parent
    points = np.vstack([nodes, dendrite.tips])
    volume = dendrite.volume
    if volume is None:  # a blank image around the surface stands in
        vertices = dendrite.surface.vertices
        pixel_um = np.ptp(vertices, axis=0).max() / _BLANK_PX
        points = (points - vertices.min(0)) / pixel_um
        image = np.zeros((1, *np.ceil(np.ptp(vertices[:, 1:], axis=0) / pixel_um).astype(int)))
    else:
        points = (points - volume.offset("um")) / volume.full_voxel_size
        image = volume.channel(dendrite.provenance.get("channel"))
    return thumbnail(Trees(points, np.concatenate([parent, feet]), units="voxel"), image)


def vertex_colours(dendrite: Any) -> np.ndarray:
    """Return the (n, 3) RGB colours of a surface's vertices: one for each spine, else grey."""
    colours = np.full((len(dendrite.surface.vertices), 3), 0.7)
    for number, rows in enumerate(dendrite.spines):
        colours[rows] = distinct_colours(np.array([number]))
    return colours


def plot_fit(fit: Any) -> Figure:
    """Draw a `ClassifierFit`'s learning curve, and the accuracy of each feature alone.

    Parameters
    ----------
    fit
        From `fit_classifier`.

    Returns
    -------
    A matplotlib figure.
    """
    figure = Figure((12, 4), layout="constrained")
    curve, singles = figure.subplots(1, 2)
    curve.plot(fit.learning_curve["training_share"], fit.learning_curve["accuracy"], "o-")
    curve.set(xlabel="share of the training spines", ylabel="accuracy")
    ranked = fit.single_features.sort_values("accuracy")
    singles.barh(ranked["feature"], ranked["accuracy"])
    singles.set(xlabel="accuracy of one feature alone")
    return figure


def plot_clusters(clusters: Any, *, seed: int = 0) -> Figure:
    """Draw the scores of `SpineClusters`, and its spines in two dimensions by PCA and by t-SNE.

    Parameters
    ----------
    clusters
        From `cluster_spines`.
    seed
        Fixes the two embeddings.

    Returns
    -------
    A matplotlib figure.
    """
    from sklearn.decomposition import PCA
    from sklearn.manifold import TSNE

    figure = Figure((12, 8), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(1, 2))[:, 0]
    scores, cluster = clusters.scores, clusters.spines["cluster"].to_numpy()
    for axes, name in zip(top.subplots(1, 3), ("elbow", "silhouette", "divergence"), strict=True):
        axes.plot(scores["parameter"], scores[name], "o-")
        axes.axvline(scores["parameter"][scores["chosen"]].item(), color="grey")
        axes.set(title=name, xlabel="k, or the radius")
    colours = np.where(cluster[:, None] > 0, 0.85 * distinct_colours(cluster), 0.6)
    neighbours = min(30, (len(cluster) - 1) / 3)
    maps = {
        "PCA": PCA(2, random_state=seed),
        "t-SNE": TSNE(perplexity=neighbours, init="random", random_state=seed),
    }
    for axes, (name, mapping) in zip(bottom.subplots(1, 2), maps.items(), strict=True):
        axes.scatter(*mapping.fit_transform(clusters.points).T, c=colours, s=14)
        axes.set_title(name)
    return figure


def plot_gallery(clusters: Any, folder: PathLike = ".") -> Figure:
    """Draw each cluster's most typical spines, from mesh files that may lie in ``folder``.

    Parameters
    ----------
    clusters
        From `cluster_spines`.
    folder
        The folder of the feature table, to which its file names may be relative.

    Returns
    -------
    A matplotlib figure.
    """
    shown = clusters.spines.query(f"0 < cluster <= {_MOST_ROWS} and typicality <= {_PER_CLUSTER}")
    rows = shown["cluster"].to_numpy().max(initial=1)
    figure = Figure((12, 2 * rows), layout="constrained")
    for file, cluster, place in shown.itertuples(index=False):
        axes = figure.add_subplot(rows, _PER_CLUSTER, (cluster - 1) * _PER_CLUSTER + place)
        axes.set_axis_off()
        try:
            mesh = read_mesh(file if Path(file).is_file() else Path(folder, file))
        except InputError:
            axes.set_title(f"cluster {cluster}: mesh not found", size=8)
            continue
        centred = mesh.vertices - mesh.vertices.mean(0)
        principal_axes = np.linalg.eigh(centred.T @ centred)[1]  # columns, the shortest first
        mesh = Mesh(centred @ principal_axes[:, [0, 2, 1]], mesh.faces)  # the longest along y
        _draw_faces(axes, mesh, np.arange(len(mesh.faces)), distinct_colours(np.array([cluster])))
        axes.set_title(f"cluster {cluster}, {np.ptp(mesh.vertices[:, 1]):.1f} µm", size=8)
    return figure


def _draw_faces(axes: Axes, mesh: Mesh, faces: np.ndarray, colours: np.ndarray) -> None:
    """Draw these rows of a mesh's faces as seen along z, shaded, and from back to front."""
    shading = 0.4 + 0.6 * np.abs(mesh.normals[faces, 0]) / np.maximum(mesh.areas[faces], 1e-30)
    corners = mesh.vertices[mesh.faces[faces]]
    order = corners[:, 0, 0].argsort()
    shaded = (colours * shading[:, None])[order]
    axes.add_collection(PolyCollection(corners[order, :, :0:-1], color=shaded, linewidths=0.2))
    axes.set_aspect("equal")
    axes.autoscale_view()
