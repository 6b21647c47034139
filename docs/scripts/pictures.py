"""Redraw the manual's pictures and run its notebooks, from generated images only."""

from __future__ import annotations

import base64
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import nbformat
import numpy as np
from jupyter_client import KernelManager
from nbclient import NotebookClient
from PIL import Image

import gpurecon
from docs.scripts.explanations import explanations
from docs.scripts.screenshots import screenshots
from gpurecon import scenes
from gpurecon.plots.figure import Figure
from gpurecon.plots.groups import plot_comparison, plot_sholl_groups
from gpurecon.plots.overlay import distinct_colours, draw_trees, project, show_projection
from gpurecon.scenes.neurons.study import write_study

ROOT = Path(__file__).parents[2]
# This width in pixels and this number of colours keep a picture under about 150 kB.
_WIDTH = 900
_COLOURS = 160
_ENCODED_PNG = re.compile(r"iVBORw0KGgo[\w+/=]+")  # a PNG file in base 64


def save(picture: Figure | np.ndarray, name: str) -> None:
    """Write a figure or an array of pixels as ``docs/pictures/NAME.png``."""
    if isinstance(picture, Figure):
        file = io.BytesIO()
        picture.savefig(file, format="png", dpi=_WIDTH / picture.get_figwidth())
        image: Image.Image = Image.open(file)
    else:
        image = Image.fromarray(picture)
    (ROOT / "docs" / "pictures" / f"{name}.png").write_bytes(_small_png(image))


def _small_png(image: Image.Image) -> bytes:
    """Return the image as a PNG file, reduced in size and in colours."""
    image.thumbnail((_WIDTH, 2 * _WIDTH), Image.Resampling.LANCZOS)
    small = image.convert("RGB").quantize(_COLOURS, Image.Quantize.FASTOCTREE)
    small.save(file := io.BytesIO(), "png", optimize=True)
    return file.getvalue()


def _shrink_encoded_png(encoded: re.Match[str]) -> str:
    """Return a notebook's picture in base 64, reduced as by `_small_png`."""
    image = Image.open(io.BytesIO(base64.b64decode(encoded[0])))
    return base64.b64encode(_small_png(image)).decode()


def _draw_labels(axes: Any, labels: np.ndarray) -> None:
    """Colour each pixel by the first label along z in the (z, y, x) ``labels``."""
    top = np.take_along_axis(labels, (labels > 0).argmax(0)[None], 0)[0]
    colours = distinct_colours(np.arange(top.max() + 1))[top]
    axes.imshow(np.dstack([colours, 0.75 * (top > 0)]))


def _draw_spines(axes: Any, dendrite: gpurecon.spines.Dendrite) -> None:
    """Draw each spine's mesh in its own colour and the shafts in white, seen along z."""
    assert dendrite.volume is not None
    size = dendrite.volume.full_voxel_size
    colours = distinct_colours(np.arange(len(dendrite.spines)))
    for mesh, colour in zip(dendrite.meshes(), colours, strict=True):
        _, y, x = (mesh.vertices / size).T
        axes.tripcolor(
            x, y, mesh.faces, np.zeros(len(mesh.faces)), color=colour, edgecolors="face"
        ).set_array(None)
    for line in dendrite.shafts:
        axes.plot(*(line / size)[:, :0:-1].T, "white", linewidth=1)


def run_methods() -> dict[str, tuple[str, np.ndarray, Any, Any]]:
    """Run each method on a generated image, and return what its page's picture needs.

    That is the command's name, the image's projection, the function that draws the result, and the
    result.
    """
    axons = gpurecon.generate_block()[0]
    cell = scenes.neuron()[0]
    culture = scenes.culture((384, 384), neurons=4, seed=2)[0]
    dendrite = scenes.dendrite(8)[0]
    cortex = scenes.cortex((24, 256, 256))[0]
    return {
        "tracing": ("trace", project(axons), draw_trees, gpurecon.trace(axons)),
        "neuron": ("trace", project(cell), draw_trees, gpurecon.trace(cell)),
        "cultures": (
            "cultures",
            culture.data[0, 0],
            draw_trees,
            gpurecon.trace_culture(culture, channel=0, units="voxel").forest,
        ),
        "spines": (
            "spines extract",
            project(dendrite.channel()),
            _draw_spines,
            gpurecon.spines.extract_spines(dendrite),
        ),
        "nuclei": (
            "nuclei",
            project(cortex.channel(0)),
            _draw_labels,
            np.asarray(gpurecon.count_nuclei(cortex, nuclear=0).labels),
        ),
        "tissue": (
            "segment",
            project(cell),
            _draw_labels,
            np.asarray(gpurecon.segment(cell).labels),
        ),
    }


def draw_pages() -> None:
    """Save each page's picture of an image beside its result, and the gallery of them all."""
    gallery = Figure((9, 6.4), layout="constrained")
    pages = run_methods()
    for name, small in zip(pages, gallery.subplots(2, 3).flat, strict=True):
        title, image, draw, result = pages[name]
        figure = Figure((9, 4.5 * min(len(image) / image.shape[1], 1) + 0.1), layout="constrained")
        plain, large = figure.subplots(1, 2)
        for axes in (plain, large, small):
            show_projection(axes, image, dimmed=axes is not plain)
            axes.set_axis_off()
            if axes is not plain:
                draw(axes, result)
        small.set_title(f"gpurecon {title}", family="monospace")
        save(figure, name)
    save(gallery, "gallery")
    traced_neuron = pages["neuron"][3]
    save(gpurecon.plot_measurements(gpurecon.measure([traced_neuron])), "morphometry")


def draw_study() -> None:
    """Save the tutorial's figures of two groups."""
    with tempfile.TemporaryDirectory() as folder:
        write_study(folder)
        for stack in Path(folder, "stacks").iterdir():
            gpurecon.trace(stack).write_swc(Path(folder, "traced", f"{stack.stem}.swc"))
        traced, table = Path(folder, "traced"), Path(folder, "groups.csv")
        groups = gpurecon.measure(
            traced, cells=True, types=[3, 4], sholl_step=5, groups=table
        ).groups
    save(plot_sholl_groups(groups), "sholl_groups")
    save(plot_comparison(groups, ["cable_length", "branch_points", "soma_radius"]), "groups")


def run_notebooks() -> None:
    """Run each notebook, and store its new outputs in its file."""
    for path in sorted(ROOT.glob("examples/*.ipynb")):
        notebook = nbformat.read(path, 4)
        with tempfile.TemporaryDirectory() as folder:
            kernel = KernelManager(ip="127.0.0.1")
            resources = {"metadata": {"path": folder}}  # the working directory
            client = NotebookClient(notebook, kernel, record_timing=False, resources=resources)
            client.execute(cleanup_kc=True)
        text = _ENCODED_PNG.sub(_shrink_encoded_png, nbformat.writes(notebook))
        path.write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    draw_pages()
    draw_study()
    for name, figure in explanations():
        save(figure, name)
    for name, picture in screenshots():
        save(picture, name)
    run_notebooks()
