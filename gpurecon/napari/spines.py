"""Extract spines, reject some, and give them classes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import napari
import numpy as np
from magicgui.widgets import ComboBox, FloatSlider

import gpurecon
from gpurecon import spines
from gpurecon.napari.layers import mesh_layer, volume_of
from gpurecon.napari.panel import Panel
from gpurecon.plots.spines import vertex_colours

_CLASSES = ("mushroom", "stubby", "thin", "filopodia", "outlier")


class SpinesPanel(Panel):
    sources = ("Image", "Surface")

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.sensitivity = FloatSlider(value=0.5, min=0, max=1, label="sensitivity")
        self.kind = ComboBox(choices=_CLASSES, label="class")
        self.extend([self.sensitivity, self.kind])
        self.buttons({"Assign to selected": self.assign, "Reject selected": self.reject})
        self.buttons({"Save": lambda: self.ask_folder(self.save)})

    def run(self) -> None:
        layer, device = self.image.value, self.device.value
        is_mesh = isinstance(layer, napari.layers.Surface)
        source: Any = None if is_mesh else volume_of(layer)
        if is_mesh:
            source = gpurecon.Mesh(layer.data[0] * layer.scale + layer.translate, layer.data[1])
        settings = gpurecon.load_settings(spines.SpineSettings, self.config.value or None)
        settings = replace(settings, sensitivity=self.sensitivity.value)

        def work() -> tuple[spines.Dendrite, Any]:
            dendrite = spines.extract_spines(source, settings=settings, device=device)
            return dendrite, dendrite.table(device=device)

        self.start(work, lambda result: self._draw(*result))

    def assign(self) -> None:
        rows = self._selected()
        self.table.loc[rows, "class"] = self.kind.value
        self._draw(self.dendrite, self.table)

    def reject(self) -> None:
        """The others keep their file names, so that experts' tables still match."""
        rows = self._selected()
        self._draw(self.dendrite.drop(rows), self.table.drop(rows).reset_index(drop=True))

    def save(self, folder: str) -> None:
        self.made("tips")
        self.dendrite.save(folder, table=self.table)

    def _selected(self) -> list[int]:
        tips = self.made("tips")
        if not tips.selected_data:
            raise gpurecon.InputError("first select spines in the layer 'tips'")
        return tips.features["row"].iloc[sorted(tips.selected_data)].tolist()

    def _draw(self, dendrite: spines.Dendrite, table: Any) -> None:
        self.dendrite, self.table = dendrite, table
        if len(dendrite.surface.faces):
            colours = vertex_colours(dendrite)
            self.show_layer(mesh_layer(dendrite.surface, "spines", vertex_colors=colours))
        features = {"row": np.arange(len(table)), "class": table["class"]}
        looks = {"name": "tips", "size": 0.4, "features": features, "text": "class"}
        self.show_layer((dendrite.tips, looks, "points")).mode = "select"
        self.status.value = f"{len(table)} spines, {dendrite.density:.2f} per µm"
