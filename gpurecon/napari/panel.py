"""What all panels share: a choice of layer, and work in the background with progress and cancel."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any

import napari
from magicgui.widgets import ComboBox, Container, Label, LineEdit, ProgressBar, PushButton
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QFileDialog, QSizePolicy

import gpurecon
from gpurecon.napari.layers import LayerData

_POLL_MS = 100  # between updates of the progress bar


class Panel(Container):
    """The base of every panel. A subclass defines `run`, which calls `start`."""

    sources: tuple[str, ...] = ("Image",)  # the classes of layer that the method can run on

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self.viewer = napari_viewer
        self._shown: dict[str, Any] = {}  # the layers that this panel made, by name
        self.actions: dict[str, Callable[[], None]] = {}  # of the buttons, by their text
        self._job: tuple[Future[Any], Callable[[Any], None]] | None = None
        self._last_progress = ("", 0, 0)  # the stage, and how much of its total is done
        self._is_cancelled = False
        self._timer = QTimer(self.native)
        self._timer.timeout.connect(self._poll)
        self.image = self.layer_choice("image", *self.sources)
        self.device = LineEdit(value="auto", label="device")
        self.config = LineEdit(label="config", tooltip="a preset or a TOML file")
        self.progress, self.status = ProgressBar(label=""), Label(label="")
        self.status.native.setWordWrap(True)
        self.status.native.setTextFormat(Qt.TextFormat.PlainText)
        self.status.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Minimum)
        self.status.min_height = 64
        self.extend([self.device, self.config])
        self.run_row = self.buttons({"Run": self.run, "Cancel": self.cancel})
        self.extend([self.progress, self.status])
        for event in (napari_viewer.layers.events.inserted, napari_viewer.layers.events.removed):
            event.connect(self.reset_choices)

    def run(self) -> None:
        """Start the panel's method on the chosen layer. The Run button calls this."""
        raise NotImplementedError

    @property
    def is_busy(self) -> bool:
        return self._job is not None

    def shared_options(self) -> dict[str, Any]:
        """Return the keywords that every method takes, as the panel's fields set them."""
        return {"device": self.device.value, "settings": self.config.value or None}

    def layer_choice(self, label: str, *kinds: str, optional: bool = False) -> ComboBox:
        """Append and return a menu of the viewer's layers whose class is one of ``kinds``."""

        def choices(_: object) -> list[tuple[str, Any]]:
            layers = [layer for layer in self.viewer.layers if type(layer).__name__ in kinds]
            named = [(layer.name, layer) for layer in layers]
            return [("none", None), *named] if optional else named

        self.append(box := ComboBox(choices=choices, label=label))
        return box

    def buttons(self, actions: dict[str, Callable[[], None]]) -> Container[Any]:
        """Append and return a row of buttons, given each one's text and action."""
        row: Container[Any] = Container(layout="horizontal", labels=False, label="")
        row.margins = (0, 0, 0, 0)
        self.actions |= actions
        for text, action in actions.items():
            row.append(button := PushButton(text=text))
            button.clicked.connect(lambda _, action=action: self._guarded(action))
        self.append(row)
        return row

    def ask_path(self, name: str, save: Callable[[str], None]) -> None:
        """Ask for a file, with ``name`` as the suggestion, and pass it to ``save``."""
        if path := QFileDialog.getSaveFileName(self.native, "Save", name)[0]:
            save(path)
            self.status.value = f"saved {path}"

    def ask_folder(self, save: Callable[[str], None]) -> None:
        """Ask for a folder, and pass it to ``save``."""
        if folder := QFileDialog.getExistingDirectory(self.native, "Save in"):
            save(folder)
            self.status.value = f"saved in {folder}"

    def show_layer(self, layer: LayerData) -> Any:
        """Add and return a layer, in place of any of that name that this panel made before."""
        name = layer[1]["name"]
        self.remove_layer(name)
        self._shown[name] = self.viewer.add_layer(napari.layers.Layer.create(*layer))
        return self._shown[name]

    def is_shown(self, name: str) -> bool:
        """Return whether this panel made a layer of that name that is still in the viewer."""
        return name in self._shown and self._shown[name] in self.viewer.layers

    def remove_layer(self, name: str) -> None:
        if self.is_shown(name):
            self.viewer.layers.remove(self._shown[name])

    def made(self, name: str) -> Any:
        """Return this panel's layer of that name, or raise `InputError` if there is none."""
        if not self.is_shown(name):
            raise gpurecon.InputError(f"there is no layer of {name} yet; press Run")
        return self._shown[name]

    def start(self, work: Callable[[], Any], finish: Callable[[Any], None]) -> None:
        """Run ``work`` in a thread, and then pass its result to ``finish`` in the main thread.

        Only ``finish`` may touch the viewer.
        """
        if self.is_busy:
            raise gpurecon.InputError("still working; wait, or press Cancel")

        def watched() -> Any:
            with gpurecon.watch_progress(self._store_progress):
                return work()

        self._last_progress = ("working", 0, 0)
        self._is_cancelled = False
        thread = ThreadPoolExecutor(1)
        self._job = thread.submit(watched), finish
        thread.shutdown(wait=False)
        self._timer.start(_POLL_MS)

    def cancel(self) -> None:
        """Make the running work stop at its next report of progress."""
        self._is_cancelled = True

    def _store_progress(self, stage: str, done: int, total: int) -> None:
        """Store the progress, in the worker's thread. Raising here is what cancels the work."""
        if self._is_cancelled:
            raise CancelledError
        self._last_progress = stage, done, total

    def _poll(self) -> None:
        """Show the progress, in the main thread, and finish the job once it is done."""
        assert self._job is not None
        future, finish = self._job
        stage, done, total = self._last_progress
        self.status.value = "cancelling" if self._is_cancelled else stage
        self.progress.max, self.progress.value = total, min(done, total)
        if future.done():
            self._timer.stop()
            self._job = None
            self.progress.max, self.progress.value = 1, 0
            self.status.value = "cancelled" if self._is_cancelled else "done"
            if not self._is_cancelled:
                self._guarded(lambda: finish(future.result()))

    def _guarded(self, action: Callable[[], None]) -> None:
        """Run ``action``, and show any fault in the user's input in the status line."""
        try:
            action()
        except gpurecon.GpureconError as error:
            self.status.value = str(error)
