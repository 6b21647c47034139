"""Proofread a tracing in napari, one neuron at a time."""

from __future__ import annotations

import importlib.util
import os
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from gpurecon.cli.common.options import READING, add_shared
from gpurecon.errors import GpureconError, InputError
from gpurecon.io.atomic import check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("tracing", metavar="TRACING.swc")
    parser.add_argument(
        "image", nargs="?", metavar="IMAGE", help="by default the one that the tracing names"
    )
    parser.add_argument("-o", "--output", metavar="OUT.swc", help="by default TRACING.reviewed.swc")
    parser.add_argument(
        "--journal", metavar="FILE", help="keeps every step; by default TRACING.journal.jsonl"
    )
    parser.add_argument(
        "--units", choices=("um", "voxel"), help="the tracing's, if its file does not say"
    )
    add_shared(parser, "channel", "device", *READING)


def run(options: Namespace) -> None:
    from gpurecon.io.tracings.swc import read_tracing
    from gpurecon.proofreading import Proofreading
    from gpurecon.proofreading.image import TracedImage, find_image

    tracing = Path(options.tracing)
    forest = read_tracing(tracing)
    output = Path(options.output or tracing.with_suffix(".reviewed.swc"))
    if output.suffix.lower() != ".swc":
        raise InputError(f"{output}: the output is one SWC file; give a name that ends in .swc")
    check_outputs([output], [tracing, options.journal, options.image])
    names = (name.replace("-", "_") for name in READING)
    reading = {name: getattr(options, name) for name in names}
    volume = find_image(forest, tracing, options.image, **reading)
    image = TracedImage.of(forest, volume, channel=options.channel, units=options.units)
    _check_for_window()

    os.environ.setdefault("NAPARI_ASYNC", "1")  # or napari reads images in the window's thread
    import napari

    from gpurecon.napari.review_window import open_window

    with Proofreading(tracing, image, journal=options.journal) as session:
        panel = open_window(session, image, output)
        panel.device.value = options.device
        napari.run()
        panel.cancel()  # or Python would wait for a tracer that is still at work
        if session.is_edited:
            session.save(output)
            print(f"{output}: {session.forest!r}")


def _check_for_window() -> None:
    """Refuse in one line what Qt would end the process for."""
    if importlib.util.find_spec("napari") is None:
        raise GpureconError("review needs napari; install it with pip install 'gpurecon[napari]'")
    displays = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    if sys.platform == "linux" and not any(map(os.environ.get, displays)):
        raise GpureconError("review needs a display; run it on a desktop, or through ssh -X")
