"""The panel that extracts spines, and lets the user reject them or change their classes."""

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
        source: Any
        if isinstance(layer, napari.layers.Surface):
            source = gpurecon.Mesh(layer.data[0] * layer.scale + layer.translate, layer.data[1])
        else:
            source = volume_of(layer)
        settings = gpurecon.load_settings(spines.SpineSettings, self.config.value or None)
        settings = replace(settings, sensitivity=self.sensitivity.value)

        def work() -> tuple[spines.Dendrite, Any]:
            dendrite = spines.extract_spines(source, settings=settings, device=device)
            return dendrite, dendrite.table(device=device)

        self.start(work, lambda result: self._draw(*result))

    def assign(self) -> None:
        """Give the chosen class to the selected spines."""
        rows = self._selected()
        self.table.loc[rows, "class"] = self.kind.value
        self._draw(self.dendrite, self.table)

    def reject(self) -> None:
        """Drop the selected spines. The others keep their file names, which label tables use."""
        rows = self._selected()
        self._draw(self.dendrite.drop(rows), self.table.drop(rows).reset_index(drop=True))

    def save(self, folder: str) -> None:
        self.made("tips")  # raises if there is no result yet
        self.dendrite.save(folder, table=self.table)

    def _selected(self) -> list[int]:
        """Return the table's rows for the points that are selected in the layer of tips."""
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
        options = {"name": "tips", "size": 0.4, "features": features, "text": "class"}
        self.show_layer((dendrite.tips, options, "points")).mode = "select"
        self.status.value = f"{len(table)} spines, {dendrite.density:.2f} per µm"
