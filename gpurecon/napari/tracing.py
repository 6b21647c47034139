"""Trace, step through the doubtful joins, correct, and save for training."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import napari
import numpy as np
from magicgui.widgets import ComboBox, LineEdit

import gpurecon
from gpurecon import tracing
from gpurecon.assembly.editing.corrections import alternative
from gpurecon.assembly.editing.extension import brightest_path, is_dark, with_path
from gpurecon.assembly.editing.rescoring import with_joins
from gpurecon.io.atomic import check_outputs
from gpurecon.napari.layers import choice_layer, forest_layer, moved, placed_as, volume_of
from gpurecon.napari.panel import Panel


class TracingPanel(Panel):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.history: list[gpurecon.Forest] = []
        self._places: list[tuple[str, tuple[int, int]]] = []
        self.checkpoint = LineEdit(label="checkpoint", tooltip="by default the shipped network")
        self.append(self.checkpoint)
        self.opened = self.layer_choice("opened SWC", "Vectors")
        self.buttons({"Correct that one": self.adopt})
        self.joins = ComboBox(label="least certain", choices=lambda _: self._places)
        self.joins.native.activated.connect(lambda _: self.step(0))
        self.append(self.joins)
        self.buttons({"Previous": lambda: self.step(-1), "Next": lambda: self.step(1)})
        self.buttons({"Accept (K)": self.accept, "Flip (X)": self.flip, "Extend": self.extend_tree})
        for key, action in (("k", self.accept), ("x", self.flip)):
            napari_viewer.bind_key(key, lambda _, act=action: self._guarded(act), overwrite=True)
        self.buttons({"Cut": self.cut, "Join": self.join, "Delete": self.delete, "Undo": self.undo})
        self.buttons(
            {
                "Save SWC": lambda: self.ask_path("traced.swc", self.save),
                "Save for training": lambda: self.ask_path("block.swc", self.save_block),
            }
        )

    @property
    def forest(self) -> gpurecon.Forest:
        if not self.history:
            raise gpurecon.InputError("there is no tracing yet; press Run, or open an SWC file")
        return self.history[-1]

    def run(self) -> None:
        volume, options = volume_of(self.image.value), self.shared_options()
        options["checkpoint"] = self.checkpoint.value or None
        self.start(lambda: gpurecon.trace(volume, **options), self._edited)

    def adopt(self) -> None:
        layer = self.opened.value
        if layer is None or "forest" not in layer.metadata:
            raise gpurecon.InputError("open an SWC file first")
        layer.visible = False
        self._edited(layer.metadata["forest"])

    def step(self, way: int) -> None:
        """Go to another doubtful place, pick it, and draw what is and what might be."""
        places, picks = self.joins.choices, self.made("picks")
        if not places:
            return
        self.joins.value = places[(places.index(self.joins.value) + way) % len(places)]
        undone, made = alternative(self.forest, *self.joins.value)
        self.show_layer(choice_layer(self.forest, undone, made, self.made("trees")))
        self.viewer.layers.selection.active = picks
        picks.data = self.forest.points[[self.joins.value[0]]]
        place = picks.data_to_world(picks.data[0])
        self.viewer.dims.set_point(-3, place[0])
        getattr(self.viewer, "scene", self.viewer).camera.center = place

    def accept(self) -> None:
        self._decide(tracing.accept_join)

    def flip(self) -> None:
        self._decide(tracing.flip_join)

    def extend_tree(self) -> None:
        """From the tree at the last click but one, to the last."""
        (node, _), trees, image = self._picked(2), self.made("trees"), self.image.value
        volume, ends = (
            volume_of(image),
            np.array([self.forest.points[node], self.made("picks").data[-1]]),
        )
        path = brightest_path(volume, moved(ends, trees, image), is_dark(self.forest))
        self._edited(with_path(self.forest, node, moved(path, image, trees)))

    def cut(self) -> None:
        self._edited(tracing.cut_edge(self.forest, *self._picked(1)))

    def join(self) -> None:
        self._edited(tracing.join_nodes(self.forest, *self._picked(2)))

    def delete(self) -> None:
        self._edited(tracing.delete_tree(self.forest, *self._picked(1)))

    def undo(self) -> None:
        if len(self.history) > 1:
            self.history.pop()
            self._draw()

    def save(self, path: str) -> None:
        self.forest.save(
            Path(path).with_suffix(".swc"), self.image.value and volume_of(self.image.value)
        )

    def save_block(self, path: str) -> None:
        """The image and the tracing, as a pair that ``gpurecon train`` reads."""
        volume, image = volume_of(self.image.value), Path(path).with_suffix(".tif")
        check_outputs([image], [volume.source])
        gpurecon.write_volume(image, volume)
        self._in_voxels().write_swc(image.with_suffix(".swc"))

    def _in_voxels(self) -> gpurecon.Forest:
        """The tracing in the image's voxels, by where both layers lie."""
        trees, image = self.made("trees"), self.image.value
        points = moved(self.forest.points, trees, image)
        radii = self.forest.radii * trees.scale[-1] / image.scale[-1]
        return replace(self.forest, points=points, radii=radii, units="voxel")

    def _picked(self, count: int) -> list[int]:
        picks = self.made("picks").data[-count:]
        if len(picks) < count or not len(self.forest):
            raise gpurecon.InputError(f"first click {count} on the trees, in the layer 'picks'")
        return [int(np.linalg.norm(self.forest.points - pick, axis=1).argmin()) for pick in picks]

    def _decide(self, edit: Callable[[gpurecon.Forest, int, int], gpurecon.Forest]) -> None:
        """Answer for the place shown, and show the next. With none shown, show the first."""
        if len(self.forest) and self._places and self.is_shown("choice"):
            self._edited(edit(self.forest, *self.joins.value))
        self.step(0)

    def _judged(self) -> gpurecon.Forest:
        """The tracing with the probabilities of its joins, which one from a file lacks."""
        image = self.image.value
        is_held = image is not None and isinstance(image.data, np.ndarray) and image.ndim == 3
        judged = with_joins(self._in_voxels(), image.data) if is_held else with_joins(self.forest)
        return replace(self.forest, joins=judged.joins)

    def _edited(self, forest: gpurecon.Forest) -> None:
        self.history.append(forest)
        self._draw()

    def _draw(self) -> None:
        trees = self.show_layer(forest_layer(self.forest, "trees"))
        looks = {**placed_as(trees), "size": 6 * trees.edge_width, "face_color": "yellow"}
        self.show_layer((np.zeros((0, 3)), {"name": "picks", **looks}, "points")).mode = "add"
        self.remove_layer("choice")
        self.history[-1] = self._judged()
        self._places = [
            (
                f"{r.doubt:.2f} {r.kind} at {r.z:.0f}, {r.y:.0f}, {r.x:.0f}",
                (int(r.node), int(r.other)),
            )
            for r in tracing.uncertain_joins(self.forest, include_open=True).itertuples()
        ]
        self.joins.reset_choices()
        if self._places:
            self.joins.value = self._places[0][1]
        self.status.value = repr(self.forest)
