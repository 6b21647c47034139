"""Take screenshots of napari with the plugin's panels. This needs a display."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import napari
import numpy as np
from qtpy.QtWidgets import QApplication

import gpurecon
from gpurecon import scenes
from gpurecon.napari.review_window import open_window
from gpurecon.proofreading import Proofreading
from gpurecon.proofreading.image import TracedImage


def screenshots() -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and the pixels of each picture."""
    with tempfile.TemporaryDirectory() as folder:
        yield "napari_tracing", _review(Path(folder, "stack.swc"))
        yield "napari_spines", _spines(Path(folder, "dendrite.tif"))


def _review(path: Path) -> np.ndarray:
    """Show the first question about a generated block."""
    image = gpurecon.generate_block()[0]
    gpurecon.trace(image).save(path)
    with Proofreading(path) as session:
        traced_image = TracedImage.of(session.forest, image)
        panel = open_window(session, traced_image, path.with_suffix(".reviewed.swc"))
        panel.status.value = ""  # it names the temporary folder
        return _picture_once(lambda: panel.view.has_picture, panel.viewer)


def _spines(path: Path) -> np.ndarray:
    """Run the panel for spines on a generated dendrite."""
    viewer = napari.Viewer(ndisplay=3)
    viewer.window.resize(1350, 800)
    gpurecon.write_volume(path, scenes.dendrite(8)[0])
    viewer.open(path, plugin="gpurecon")
    panel = viewer.window.add_plugin_dock_widget("gpurecon", "Spines")[1]
    panel.run()
    return _picture_once(lambda: not panel.is_busy, viewer, viewer.reset_view)


def _picture_once(
    is_ready: Callable[[], bool], viewer: napari.Viewer, prepare: Callable[[], None] = lambda: None
) -> np.ndarray:
    """Wait, take a picture of the whole window, and close it."""
    while not is_ready():
        QApplication.processEvents()
        time.sleep(0.05)
    prepare()
    QApplication.processEvents()
    picture = viewer.screenshot(canvas_only=False, flash=False)
    viewer.close()
    return np.asarray(picture)
