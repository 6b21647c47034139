"""The panel that segments tissue, and parcellates it again from markers that the user clicks."""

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
        self.neuron.changed.connect(lambda _: self._guarded(self._start_marking))
        self.append(self.neuron)
        self.buttons(
            {
                "Parcellate again": self.parcellate,
                "Save": lambda: self.ask_folder(self.save),
            }
        )

    def run(self) -> None:
        self._volume = volume_of(self.image.value)
        options = self.shared_options()
        self.start(lambda: gpurecon.segment(self._volume, **options), self._draw_with_markers)

    def parcellate(self) -> None:
        """Divide the same mask among the neurons again, from the markers as they are now."""
        markers, options = self.made("markers"), self.shared_options()
        assert self.tissue is not None
        options["somas"] = np.column_stack([markers.data, markers.features["neuron"].astype(int)])
        options["mask"] = self.tissue.segmentation
        self.start(lambda: gpurecon.segment(self._volume, **options), self._draw_under_markers)

    def save(self, folder: str) -> None:
        """Save the last parcellation, with the labels as they are painted now."""
        labels = self.made("neurons").data
        assert self.tissue is not None
        self.tissue.save(folder, labels=labels)

    def _draw(self, tissue: gpurecon.Tissue) -> None:
        self.tissue = tissue
        options = {"name": "neurons", **placed_as(self.image.value)}
        self.show_layer((np.asarray(tissue.labels), options, "labels"))
        self.show_layer(forest_layer(tissue.forest, "neuron trees"))
        self.status.value = f"{len(tissue.table)} neurons"

    def _draw_under_markers(self, tissue: gpurecon.Tissue) -> None:
        """Show a new parcellation, and keep the user's markers on top and active."""
        self._draw(tissue)
        layers, markers = self.viewer.layers, self.made("markers")
        layers.move(layers.index(markers), len(layers))
        layers.selection.active = markers

    def _draw_with_markers(self, tissue: gpurecon.Tissue) -> None:
        """Show a first result, with a marker at each neuron's root."""
        self._draw(tissue)
        roots = read_points(tissue.table, self._volume, "somas").points
        options = {"name": "markers", **placed_as(self.image.value), "size": 5, "text": "neuron"}
        self.show_layer((roots, {**options, "features": tissue.table[["neuron"]]}, "points"))
        self.neuron.value = int(tissue.table["neuron"].to_numpy().max(initial=0)) + 1
        self._start_marking()

    def _start_marking(self) -> None:
        """Make further clicks add markers of the neuron whose number is chosen."""
        markers = self.made("markers")
        markers.selected_data, markers.mode = set(), "add"
        markers.feature_defaults = {"neuron": self.neuron.value}
