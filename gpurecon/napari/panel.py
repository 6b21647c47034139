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
    """A subclass gives `run`, which calls `start`."""

    sources: tuple[str, ...] = ("Image",)

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self.viewer, self._shown = napari_viewer, dict[str, Any]()
        self._job: tuple[Future[Any], Callable[[Any], None]] | None = None
        self._step, self._is_cancelled = ("", 0, 0), False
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
        self.buttons({"Run": self.run, "Cancel": self.cancel})
        self.extend([self.progress, self.status])
        for event in (napari_viewer.layers.events.inserted, napari_viewer.layers.events.removed):
            event.connect(self.reset_choices)

    def run(self) -> None:
        raise NotImplementedError

    @property
    def is_busy(self) -> bool:
        return self._job is not None

    def shared_options(self) -> dict[str, Any]:
        return {"device": self.device.value, "settings": self.config.value or None}

    def layer_choice(self, label: str, *kinds: str, optional: bool = False) -> ComboBox:
        def choices(_: object) -> list[tuple[str, Any]]:
            found = [
                (each.name, each) for each in self.viewer.layers if type(each).__name__ in kinds
            ]
            return [("none", None)] * optional + found

        self.append(box := ComboBox(choices=choices, label=label))
        return box

    def buttons(self, actions: dict[str, Callable[[], None]]) -> None:
        row: Container[Any] = Container(layout="horizontal", labels=False, label="")
        row.margins = (0, 0, 0, 0)
        for text, action in actions.items():
            row.append(button := PushButton(text=text))
            button.clicked.connect(lambda _, action=action: self._guarded(action))
        self.append(row)

    def ask_path(self, name: str, save: Callable[[str], None]) -> None:
        if path := QFileDialog.getSaveFileName(self.native, "Save", name)[0]:
            save(path)
            self.status.value = f"saved {path}"

    def ask_folder(self, save: Callable[[str], None]) -> None:
        if folder := QFileDialog.getExistingDirectory(self.native, "Save in"):
            save(folder)
            self.status.value = f"saved in {folder}"

    def show_layer(self, layer: LayerData) -> Any:
        """Add it, in place of the one of its name that this panel made before."""
        name = layer[1]["name"]
        self.remove_layer(name)
        self._shown[name] = self.viewer.add_layer(napari.layers.Layer.create(*layer))
        return self._shown[name]

    def is_shown(self, name: str) -> bool:
        return name in self._shown and self._shown[name] in self.viewer.layers

    def remove_layer(self, name: str) -> None:
        if self.is_shown(name):
            self.viewer.layers.remove(self._shown[name])

    def made(self, name: str) -> Any:
        if not self.is_shown(name):
            raise gpurecon.InputError(f"there is no layer of {name} yet; press Run")
        return self._shown[name]

    def start(self, work: Callable[[], Any], finish: Callable[[Any], None]) -> None:
        """``work`` runs in a thread, so it may not touch the viewer; ``finish`` then may."""
        if self.is_busy:
            raise gpurecon.InputError("still working; wait, or press Cancel")

        def watched() -> Any:
            with gpurecon.watch_progress(self._note):
                return work()

        self._step, self._is_cancelled = ("working", 0, 0), False
        thread = ThreadPoolExecutor(1)
        self._job = thread.submit(watched), finish
        thread.shutdown(wait=False)
        self._timer.start(_POLL_MS)

    def cancel(self) -> None:
        self._is_cancelled = True

    def _note(self, stage: str, done: int, total: int) -> None:
        if self._is_cancelled:
            raise CancelledError
        self._step = stage, done, total

    def _poll(self) -> None:
        assert self._job is not None
        (future, finish), (stage, done, total) = self._job, self._step
        self.status.value = "cancelling" if self._is_cancelled else stage
        self.progress.max, self.progress.value = total, min(done, total)
        if future.done():
            self._timer.stop()
            self._job, self.progress.max, self.progress.value = None, 1, 0
            self.status.value = "cancelled" if self._is_cancelled else "done"
            if not self._is_cancelled:
                self._guarded(lambda: finish(future.result()))

    def _guarded(self, action: Callable[[], None]) -> None:
        try:
            action()
        except gpurecon.GpureconError as error:
            self.status.value = str(error)
