"""The layers that show a whole tracing in the viewer while it is proofread."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np

from gpurecon.graphs.traversal import child_counts, sum_to_root
from gpurecon.napari.layers import camera_of, scale_and_translation
from gpurecon.napari.panel import Panel
from gpurecon.plots.overlay import distinct_colours
from gpurecon.proofreading.image import TracedImage
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import AXON_TYPE, DENDRITE_TYPE

_MOST_EDGES = 5_000  # napari builds a mesh for them at every edit
_TYPE_COLOURS = {AXON_TYPE: (0, 0.9, 1), DENDRITE_TYPE: (0.5, 1, 0.3), 4: (1, 0.3, 1)}
_LEAST_LINE_PIXELS = 1.5
_OTHER_TYPE = (1, 0.6, 0)
_DIMMED = 0.45  # the brightness of the trees that are not chosen


class Overview:
    """The layers ``trees``, ``place`` (a ring at the question) and ``picks`` (the user's clicks).

    All are in the tracing's coordinates, and lie over ``image_layer`` if there is one.
    """

    def __init__(self, panel: Panel, image: TracedImage, image_layer: Any) -> None:
        self._viewer = panel.viewer
        self._drawn: tuple[Any, ...] = ()  # the arrays and the neuron that `trees` shows
        self._used_clicks = 0  # the first points of `picks`, which are still to be removed
        placement = {}
        if image_layer is not None:
            scale, translate = scale_and_translation(image_layer)
            scale = scale / image.scale
            placement = {"scale": scale, "translate": translate - image.offset * scale}
        width = float(image.scale[2] * image.working_voxel[2])  # of a working voxel

        def add(name: str, kind: str, **looks: Any) -> Any:
            data = np.zeros((0, 2, 3) if kind == "vectors" else (0, 3))
            options = {"name": name, "blending": "translucent_no_depth", **placement, **looks}
            return panel.show_layer((data, options, kind))

        self.trees = add("trees", "vectors", edge_width=width / 2, vector_style="line", opacity=1)
        self._voxel_width = width * self.trees.scale[-1]  # in the viewer's units
        ring = {"face_color": "transparent", "border_color": "yellow", "border_width": 0.05}
        self.place = add("place", "points", size=12 * width, canvas_size_limits=(20, 32), **ring)
        dots = {"face_color": "yellow", "canvas_size_limits": (6, 12)}
        self.picks = add("picks", "points", size=3 * width, **dots)
        if self._viewer.dims.ndisplay == 2:
            self.picks.mode = "add"
        camera_of(self._viewer).events.zoom.connect(self._keep_lines_visible)

    @property
    def clicks(self) -> np.ndarray:
        """The (k, 3) points of `picks` that no step has used."""
        return np.asarray(self.picks.data[self._used_clicks :])

    def use_clicks(self) -> None:
        """Forget the clicks. They stay in the layer until `remove_used_clicks`."""
        self._used_clicks = len(self.picks.data)

    def remove_used_clicks(self) -> None:
        if self._used_clicks:
            remaining, self._used_clicks = self.clicks, 0
            self.picks.data = remaining

    def draw_trees(self, forest: Forest, neuron: int | None) -> None:
        """Fill the layer of trees, if an edit has changed them."""
        arrays = (forest.points, forest.parent, forest.types)
        if self._drawn[3:] == (neuron,) and all(map(operator.is_, arrays, self._drawn)):
            return
        self._drawn = (*arrays, neuron)
        vectors, colours = tree_vectors(forest, neuron)
        # The layer never shrinks. While napari slices in the background, it still draws the rows of
        # the last slice. Those to spare get no length, and no opacity.
        spare = max(len(self.trees.data) - len(vectors), 0)
        point = forest.points[0] if len(forest) else np.zeros(3)
        if len(vectors) + spare:
            self.trees.data = np.vstack([vectors, np.tile([point, np.zeros(3)], (spare, 1, 1))])
            opaque = np.column_stack([colours, np.ones(len(colours))])
            self.trees.edge_color = np.vstack([opaque, np.zeros((spare, 4))])

    def mark(self, point: np.ndarray) -> None:
        """Put the ring at a point. A view of one plane goes there too."""
        self.place.data = point[None]
        if self._viewer.dims.ndisplay == 2:
            position = self.place.data_to_world(point)
            self._viewer.dims.set_point(-3, position[0])
            camera_of(self._viewer).center = position

    def show_neuron(self, forest: Forest, neuron: int | None) -> None:
        """Fit a 3D view to the tree of the row ``neuron``. Set a view of a plane to one to one."""
        camera = camera_of(self._viewer)
        if self._viewer.dims.ndisplay == 2:
            camera.zoom = 1 / self._voxel_width
            for point in self.place.data:
                self.mark(point)
        elif neuron is not None:
            tree = forest.tree_labels()
            points = forest.points[tree == tree[neuron]] * self.trees.scale + self.trees.translate
            self._viewer.reset_view()  # which gives the zoom at which all layers just fit
            all_sides = np.ptp(self._viewer.layers.extent.world, axis=0)[-2:]
            sides = np.maximum(np.ptp(points, axis=0)[-2:], 0.05 * all_sides)
            camera.zoom *= max((all_sides / (sides + self._voxel_width)).min(), 1)
            camera.center = (points.min(0) + points.max(0)) / 2

    def _keep_lines_visible(self, *_: object) -> None:
        """Widen the lines as the view zooms out. Each change rebuilds their mesh, so it is rare."""
        pixel = 1 / camera_of(self._viewer).zoom
        width = max(self._voxel_width / 2, _LEAST_LINE_PIXELS * pixel) / self.trees.scale[-1]
        if not 2 / 3 < width / self.trees.edge_width < 3 / 2:
            self.trees.edge_width = width

    def node_under(self, event: Any, forest: Forest) -> int:
        """Return the row of the node that appears nearest to a click in the viewer's canvas."""
        offsets = forest.points * self.trees.scale + self.trees.translate - event.position[-3:]
        if event.view_direction is not None:
            direction = np.asarray(event.view_direction)[-3:]
            offsets -= np.outer(offsets @ direction, direction)
        return int(np.linalg.norm(offsets, axis=1).argmin())


def tree_vectors(forest: Forest, neuron: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return (k, 2, 3) starts and steps of the edges to draw, and their (k, 3) colours.

    The tree of the row ``neuron`` is coloured by its SWC types, and each other has one dim colour.
    """
    child, parent = _drawn_edges(forest).T
    tree = forest.tree_labels()
    colours = _DIMMED * distinct_colours(tree[child])
    is_chosen = tree[child] == (-1 if neuron is None else tree[neuron])
    colours[is_chosen] = _OTHER_TYPE
    for kind, colour in _TYPE_COLOURS.items():
        colours[is_chosen & (forest.types[child] == kind)] = colour
    starts = forest.points[child]
    return np.stack([starts, forest.points[parent] - starts], 1), colours


def _drawn_edges(forest: Forest) -> np.ndarray:
    """Return (k, 2) rows of a node and an ancestor. In a large forest, most nodes are left out."""
    is_kept, above = np.ones(len(forest), bool), forest.parent
    if (stride := -(-len(forest) // _MOST_EDGES)) > 1:
        depth = sum_to_root(above, np.ones(len(forest), int))
        is_kept = (depth % stride == 0) | (child_counts(above) != 1) | (above < 0)
        # Each turn doubles the way up to the nearest ancestor that is kept.
        while (goes_on := (above >= 0) & ~is_kept[above]).any():
            above = np.where(goes_on, above[above], above)
    child = np.flatnonzero(is_kept & (above >= 0))
    return np.column_stack([child, above[child]])
