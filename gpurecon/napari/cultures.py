"""The panel that separates and traces the neurons of a culture."""

from __future__ import annotations

import napari

import gpurecon
from gpurecon.napari.layers import forest_layer, placed_as, volume_of
from gpurecon.napari.panel import Panel


class CulturesPanel(Panel):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.buttons({"Save": lambda: self.ask_folder(self.save)})

    def save(self, folder: str) -> None:
        self.made("neurons")  # raises if there is no result yet
        self.culture.save(folder)

    def run(self) -> None:
        volume, options = volume_of(self.image.value), self.shared_options()
        self.start(lambda: gpurecon.trace_culture(volume, **options), self._draw)

    def _draw(self, culture: gpurecon.Culture) -> None:
        self.culture = culture
        options = {"name": "neurons", **placed_as(self.image.value, 2)}
        self.show_layer((culture.labels, options, "labels"))
        self.show_layer(forest_layer(culture.forest, "neuron trees"))
        self.status.value = f"{len(culture.table)} neurons"
