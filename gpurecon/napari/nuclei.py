"""Segment nuclei, edit their labels and types, and count again."""

from __future__ import annotations

from typing import Any

import napari
import numpy as np
from magicgui.widgets import ComboBox

import gpurecon
from gpurecon.napari.layers import placed_as, volume_of
from gpurecon.napari.panel import Panel
from gpurecon.nuclei.table import TYPES


class NucleiPanel(Panel):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.markers = {
            role: self.layer_choice(role, "Image", optional=True) for role in ("neuronal", "vessel")
        }
        self.corrected: dict[int, str] = {}
        self.kind = ComboBox(choices=TYPES, label="type")
        self.append(self.kind)
        self.buttons({"Assign to selected label": self.assign, "Count again": self.recount})
        self.buttons({"Save": lambda: self.ask_folder(self.save)})

    def run(self) -> None:
        self._count(None, self._first)

    def recount(self) -> None:
        self._count(self.made("nuclei").data.copy(), self._draw)

    def assign(self) -> None:
        self.corrected[self.made("nuclei").selected_label] = self.kind.value
        self._draw(self.nuclei)

    def save(self, folder: str) -> None:
        """Count the labels as they are painted now, and save that."""

        def finish(nuclei: gpurecon.Nuclei) -> None:
            self._draw(nuclei)
            self.nuclei.save(folder)

        self._count(self.made("nuclei").data.copy(), finish)

    def _count(self, labels: Any, finish: Any) -> None:
        chosen = {role: box.value for role, box in self.markers.items() if box.value is not None}
        volume = volume_of(self.image.value, *chosen.values())
        options = self.shared_options()
        options.update({role: n for n, role in enumerate(["nuclear", *chosen])})
        self.start(lambda: gpurecon.count_nuclei(volume, labels=labels, **options), finish)

    def _first(self, nuclei: gpurecon.Nuclei) -> None:
        self.corrected, looks = {}, {"name": "nuclei", **placed_as(self.image.value)}
        self.show_layer((np.asarray(nuclei.labels), looks, "labels")).contour = 1
        self._draw(nuclei)

    def _draw(self, nuclei: gpurecon.Nuclei) -> None:
        present = set(nuclei.table["label"])
        self.nuclei = nuclei.retyped(
            {n: kind for n, kind in self.corrected.items() if n in present}
        )
        table = self.nuclei.table
        looks = {
            "name": "types",
            "size": 1,
            "features": table[["type"]],
            "text": "type",
            **placed_as(self.image.value),
        }
        self.show_layer((nuclei.centres, looks, "points"))
        self.viewer.layers.selection.active = self.made("nuclei")
        counts = table["type"][table["counted"]].value_counts().items()
        self.status.value = "counted: " + (", ".join(f"{n} {kind}" for kind, n in counts) or "none")
