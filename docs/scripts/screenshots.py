"""Take screenshots of napari with the plugin's panels. This needs a display."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import napari
import numpy as np
from qtpy.QtWidgets import QApplication

import gpurecon
from gpurecon import scenes


def screenshots() -> Iterator[tuple[str, np.ndarray]]:
    """Run the panels for tracing and spines, and yield each picture's name and pixels."""
    volumes = {
        "Tracing": gpurecon.Volume(gpurecon.generate_block()[0]),
        "Spines": scenes.dendrite(8)[0],
    }
    for name, volume in volumes.items():
        with tempfile.TemporaryDirectory() as folder:
            viewer = napari.Viewer(ndisplay=3)
            path = Path(folder, "stack.tif")
            viewer.window.resize(1350, 800)
            gpurecon.write_volume(path, volume)
            viewer.open(path, plugin="gpurecon")
            panel = viewer.window.add_plugin_dock_widget("gpurecon", name)[1]
            panel.run()
            while panel.is_busy:
                QApplication.processEvents()
                time.sleep(0.05)
            viewer.reset_view()
            if name == "Tracing":
                panel.step(0)  # shows a doubtful join
                getattr(viewer, "scene", viewer).camera.zoom *= 3
            QApplication.processEvents()
            yield f"napari_{name.lower()}", viewer.screenshot(canvas_only=False, flash=False)
            viewer.close()
