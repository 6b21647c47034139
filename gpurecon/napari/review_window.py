"""The window of ``gpurecon review``: an overview, the question, and the controls."""

from __future__ import annotations

import math

import napari
from qtpy.QtWidgets import QApplication, QDockWidget

from gpurecon.io.atomic import PathLike
from gpurecon.napari.layers import image_layers, pyramid
from gpurecon.napari.proofreading import ProofreadingPanel
from gpurecon.proofreading import Proofreading
from gpurecon.proofreading.image import TracedImage

_MOST_VOXELS_IN_3D = 256**3  # napari reads all of the coarsest level to show it in 3D
_MOST_PIXELS_IN_PLANE = 8192**2  # and at least one whole plane of it otherwise
_SLAB_PLANES = 40  # around a plane, whose trees are drawn on it
_LARGEST_WINDOW = (1760, 960)
_LAYER_DOCKS = ("layer controls", "layer list")  # napari's Window menu shows them again


class ReviewPanel(ProofreadingPanel):
    """Proofreads one tracing, and saves it as ``output``."""

    def __init__(self, napari_viewer: napari.Viewer, output: PathLike) -> None:
        super().__init__(napari_viewer)
        self.output = output
        for control in (self.image, self.config, self.run_row):
            self.remove(control)
        self.add_controls()
        self.buttons({"Save": self.save_output, "Cancel": self.cancel})
        for moved_down in (self.device, self.progress, self.status):
            self.remove(moved_down)
            self.append(moved_down)

    def save_output(self) -> None:
        self.save(self.output)
        self.status.value = f"saved {self.output}"


def open_window(session: Proofreading, image: TracedImage, output: PathLike) -> ReviewPanel:
    """Open a viewer at the session's question, and return its panel."""
    volume = image.volume
    planes, *plane = pyramid(volume)[-1].shape
    is_3d = planes > 1 and planes * math.prod(plane) <= _MOST_VOXELS_IN_3D
    has_overview = math.prod(plane) <= _MOST_PIXELS_IN_PLANE
    layers = image_layers(volume, "image", is_lazy=True) if has_overview else []

    title = f"gpurecon review: {session.path.name}"
    viewer = napari.Viewer(title=title, ndisplay=3 if is_3d or not layers else 2, show=False)
    for data, options, _ in layers:
        is_traced = options["metadata"]["channel"] == image.channel
        colours = {"colormap": "gray"} if is_traced else {"visible": False}
        viewer.add_image(data, **{**options, **colours, "projection_mode": "none"})
    panel = ReviewPanel(viewer, output)
    _arrange(viewer, panel)
    panel.begin(session, image, viewer.layers[0] if layers else None)
    if not layers:
        panel.status.value += "; the overview lacks the image, which is too large without a pyramid"
    viewer.dims.thickness = (_SLAB_PLANES * ((volume.voxel_size or (1,))[0] or 1), 0, 0)
    QApplication.processEvents()  # so that the canvas has its size
    panel.overview.show_neuron(session.forest, session.neuron)
    return panel


def _arrange(viewer: napari.Viewer, panel: ReviewPanel) -> None:
    """Show the window as large as is useful, with the panel in place of the list of layers."""
    dock = viewer.window.add_dock_widget(panel, name="Proofreading")
    viewer.show()
    for other in dock.parent().findChildren(QDockWidget):
        if other.objectName() in _LAYER_DOCKS:
            other.hide()
    screen = QApplication.screens()[0].availableSize()
    viewer.window.resize(*map(min, _LARGEST_WINDOW, (screen.width(), screen.height())))
    QApplication.processEvents()
