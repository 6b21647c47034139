"""Trace an image or open a tracing, proofread it, and save it for training."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import napari
from magicgui.widgets import LineEdit

import gpurecon
from gpurecon.assembly.editing.join_file import JOINS_SUFFIX, write_joins
from gpurecon.io.atomic import check_outputs
from gpurecon.napari.layers import scale_and_translation, volume_of
from gpurecon.napari.proofreading import ProofreadingPanel
from gpurecon.proofreading import Proofreading
from gpurecon.proofreading.image import TracedImage

_HOME_FOLDER = "gpurecon-tracings"  # for the tracings of images that lie in no writable folder


class TracingPanel(ProofreadingPanel):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.checkpoint = LineEdit(label="checkpoint", tooltip="by default the shipped network")
        self.append(self.checkpoint)
        self.opened = self.layer_choice("opened SWC", "Vectors")
        self.buttons({"Correct that one": self.adopt})
        self.add_controls()
        self.buttons(
            {
                "Save SWC": lambda: self.ask_path("corrected.swc", self.save),
                "Save for training": lambda: self.ask_path("block.swc", self.save_block),
            }
        )

    def run(self) -> None:
        """Trace the image, and write the result to a new file, which the journal will refer to."""
        layer = self.image.value
        volume, options = volume_of(layer), self.shared_options()
        options["checkpoint"] = self.checkpoint.value or None
        channel = layer.metadata.get("channel", 0)

        def work() -> tuple[Proofreading, TracedImage]:
            forest = gpurecon.trace(volume, **options)
            forest = replace(forest, provenance={**forest.provenance, "channel": channel})
            path = _new_path(volume.source)
            forest.write_swc(path)
            write_joins(forest, path.with_suffix(JOINS_SUFFIX))
            return Proofreading(path), TracedImage.of(forest, volume)

        self.start(work, lambda result: self.begin(result[0], result[1], layer))

    def adopt(self) -> None:
        """Proofread the chosen layer's file, over the image as the two layers lie."""
        trees, layer = self.opened.value, self.image.value
        if trees is None or not trees.metadata.get("source"):
            raise gpurecon.InputError("open an SWC file first")
        forest, image = trees.metadata["forest"], None
        if layer is not None:
            scale, translation = scale_and_translation(layer)
            offset = (translation - trees.translate) / trees.scale
            image = TracedImage.placed(forest, volume_of(layer), 0, scale / trees.scale, offset)

        def finish(session: Proofreading) -> None:
            trees.visible = False
            self.begin(session, image or TracedImage.blank(forest), layer)

        if not self.is_busy:
            self.end()  # the same file may be open already
        self.start(partial(Proofreading, trees.metadata["source"], image), finish)

    def save_block(self, path: str) -> None:
        """Write the image and the tracing, as a pair that ``gpurecon train`` reads."""
        session, volume = self.open_session(), volume_of(self.image.value)
        files = Path(path).with_suffix(".tif"), Path(path).with_suffix(".swc")
        check_outputs(files, [volume.source, session.path])
        forest = self.traced_image.in_voxels(session.forest)

        def work() -> None:
            gpurecon.write_volume(files[0], volume)
            forest.write_swc(files[1])

        def finish(_: Any) -> None:
            self.status.value = f"saved {files[0]} and {files[1]}"

        self.start(work, finish)


def _new_path(image: str | None) -> Path:
    """Return a free name for an image's tracing: beside it if possible, and else at home."""
    stem = Path(image or "image").stem
    folder = Path(image).parent if image and Path(image).exists() else Path.home() / _HOME_FOLDER
    try:
        check_outputs([folder / f"{stem}.traced.swc"], [])
    except gpurecon.InputError:
        folder = Path.home() / _HOME_FOLDER
    taken = [file.name for file in folder.glob("*.traced*")]
    names = (f"{stem}.traced{f'-{number}' * (number > 1)}." for number in count(1))
    return folder / f"{next(n for n in names if not any(t.startswith(n) for t in taken))}swc"
