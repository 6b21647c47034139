"""Segment tissue, click somas and correction markers, and parcellate again."""

from __future__ import annotations

import napari
import numpy as np
from magicgui.widgets import SpinBox

import gpurecon
from gpurecon.io.points import read_points
from gpurecon.napari.layers import forest_layer, placed_as, volume_of
from gpurecon.napari.panel import Panel


class TissuePanel(Panel):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.tissue: gpurecon.Tissue | None = None
        self.neuron = SpinBox(value=1, min=1, max=2**31 - 1, label="next clicks mark neuron")
        self.neuron.changed.connect(lambda _: self._guarded(self._mark))
        self.append(self.neuron)
        self.buttons(
            {
                "Parcellate again": self.parcellate,
                "Save": lambda: self.ask_folder(self.save),
            }
        )

    def run(self) -> None:
        self._volume, options = volume_of(self.image.value), self.shared_options()
        self.start(lambda: gpurecon.segment(self._volume, **options), self._first)

    def parcellate(self) -> None:
        markers, options = self.made("markers"), self.shared_options()
        assert self.tissue is not None
        options["somas"] = np.column_stack([markers.data, markers.features["neuron"].astype(int)])
        options["mask"] = self.tissue.segmentation
        self.start(lambda: gpurecon.segment(self._volume, **options), self._again)

    def save(self, folder: str) -> None:
        """As last parcellated, with the labels as they are painted now."""
        labels = self.made("neurons").data
        assert self.tissue is not None
        self.tissue.save(folder, labels=labels)

    def _draw(self, tissue: gpurecon.Tissue) -> None:
        self.tissue, looks = tissue, {"name": "neurons", **placed_as(self.image.value)}
        self.show_layer((np.asarray(tissue.labels), looks, "labels"))
        self.show_layer(forest_layer(tissue.forest, "neuron trees"))
        self.status.value = f"{len(tissue.table)} neurons"

    def _again(self, tissue: gpurecon.Tissue) -> None:
        self._draw(tissue)
        layers, markers = self.viewer.layers, self.made("markers")
        layers.move(layers.index(markers), len(layers))
        layers.selection.active = markers

    def _first(self, tissue: gpurecon.Tissue) -> None:
        self._draw(tissue)
        roots = read_points(tissue.table, self._volume, "somas").points
        looks = {"name": "markers", **placed_as(self.image.value), "size": 5, "text": "neuron"}
        self.show_layer((roots, {**looks, "features": tissue.table[["neuron"]]}, "points"))
        self.neuron.value = int(tissue.table["neuron"].to_numpy().max(initial=0)) + 1
        self._mark()

    def _mark(self) -> None:
        markers = self.made("markers")
        markers.selected_data, markers.mode = set(), "add"
        markers.feature_defaults = {"neuron": self.neuron.value}
