"""Draw the pictures that explain a task: following neurons, brain regions, and training labels."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.patches import Rectangle

import gpurecon
from gpurecon.graphs.traversal import parent_edges
from gpurecon.plots.figure import Figure
from gpurecon.plots.overlay import draw_trees, project, show_projection

_BRAIN_SHAPE = (32, 384, 768)
_BLOCK_VOX = 64
_ATLAS_SHAPE = (160, 100, 240)  # z from left to right, y downwards, x from front to back
_ATLAS_VOXEL_UM = 50
_REGION_COLOURS = {"Forebrain": "#bcd9ee", "Midbrain": "#f6dfae", "Hindbrain": "#c9e5bd"}
_UM_A_MM = 1000


def explanations() -> Iterator[tuple[str, Figure]]:
    """Yield the name and the figure of each picture."""
    yield "scaling", draw_following()
    yield "regions", draw_regions()
    yield "training", draw_training_pair()


def _winding_axon(
    start: np.ndarray, end: np.ndarray, rng: np.random.Generator, *, bend: float
) -> np.ndarray:
    """Return (100, 3) points from ``start`` to ``end``, which stray by about ``bend`` between."""
    share = np.linspace(0, 1, 100)[:, None]
    waves = np.arange(1, 7)  # half periods along the axon; the shorter ones are the weaker
    detours = (np.sin(np.pi * share * waves) / waves) @ rng.normal(0, bend, (len(waves), 3))
    return start + share * (end - start) + detours


def _sparse_brain() -> tuple[np.ndarray, gpurecon.Forest]:
    """Return an image of six long axons, each at its own depth, and their true tracing."""
    rng = np.random.default_rng(1)
    ends_yx = [
        [(40, 20), (210, 740)],
        [(350, 30), (330, 420)],
        [(150, 20), (30, 560)],
        [(250, 40), (350, 740)],
        [(30, 700), (360, 560)],
        [(20, 250), (300, 150)],
    ]
    axons = []
    for depth, (start, end) in zip((6, 6, 16, 16, 26, 26), ends_yx, strict=True):
        points = _winding_axon(np.r_[depth, start], np.r_[depth, end], rng, bend=16)
        points[:, 0] = depth
        axons.append(gpurecon.Forest(points, np.arange(len(points)) - 1, units="voxel"))
    truth = gpurecon.Forest.concatenate(axons)
    field = gpurecon.render_field(truth, _BRAIN_SHAPE)
    return rng.poisson(100 + 80 * field).astype(np.uint16), truth


def draw_following() -> Figure:
    """Follow two axons from seeds, and outline the blocks that were traced for them."""
    image, truth = _sparse_brain()
    seeds = truth.points[truth.roots[:2]]
    with tempfile.TemporaryDirectory() as folder:
        # Blocks are cut in working voxels, which at a scale of 1 are those of the picture.
        forest = gpurecon.trace(image, seeds=seeds, scale=1, block_size=_BLOCK_VOX, work_dir=folder)
        block_names = [path.stem for path in Path(folder).glob("blocks/*/*.npz")]  # "Y_X"

    figure = Figure((9, 4.55), layout="constrained")
    axes = figure.subplots()
    show_projection(axes, project(image))
    for name in block_names:
        y, x = (int(index) * _BLOCK_VOX - 0.5 for index in name.split("_"))
        axes.add_patch(
            Rectangle((x, y), _BLOCK_VOX, _BLOCK_VOX, fc="#ffffff18", ec="white", lw=0.6)
        )
    draw_trees(axes, forest)
    axes.collections[0].set_linewidth(2)
    axes.set_axis_off()
    return figure


def _oval_atlas() -> np.ndarray:
    """Return the (z, y, x) ids of an ellipsoid that is cut into the regions 1, 2 and 3 along x."""
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in _ATLAS_SHAPE), indexing="ij")
    is_inside = z**2 + y**2 + x**2 < 0.95
    return (is_inside * (1 + np.digitize(x + 0.2 * z**2, [-0.1, 0.4]))).astype(np.uint16)


def _projection_neuron() -> gpurecon.Forest:
    """Return a soma in the left forebrain of `_oval_atlas`, with an axon that has collaterals."""
    rng = np.random.default_rng(0)
    points, parent = np.array([[2200.0, 2500, 2500]]), np.array([-1])
    targets_zx_um = [(3200, 10200), (6000, 2800), (5800, 6600), (1100, 7000), (5200, 9600)]
    for fork, (z, x) in zip((0, 12, 35, 45, 70), targets_zx_um, strict=True):
        branch = _winding_axon(points[fork], np.array([z, 2500, x]), rng, bend=180)[1:]
        parent = np.r_[parent, fork, len(points) + np.arange(len(branch) - 1)]
        points = np.vstack([points, branch])
    return gpurecon.Forest(points, parent, types=np.where(parent < 0, 1, 2), units="um")


def draw_regions() -> Figure:
    """Draw a neuron over an atlas from above, and its axon's length in each region and side."""
    ids, neuron = _oval_atlas(), _projection_neuron()
    with tempfile.TemporaryDirectory() as folder:
        annotation, structures = Path(folder, "annotation.tif"), Path(folder, "structures.csv")
        gpurecon.write_volume(annotation, ids, voxel_size=(_ATLAS_VOXEL_UM,) * 3)
        rows = [f"{number},{name}" for number, name in enumerate(_REGION_COLOURS, 1)]
        structures.write_text("\n".join(["id,acronym", *rows]), encoding="utf-8")
        table = gpurecon.measure_regions(neuron, annotation, structures=structures).regions

    figure = Figure((9, 3.4), layout="constrained")
    brain, bars = figure.subplots(1, 2, width_ratios=[3, 2])
    colours = ListedColormap(["white", *_REGION_COLOURS.values()])
    brain.imshow(ids[:, ids.shape[1] // 2], colours, origin="lower", interpolation="nearest")
    brain.axhline(len(ids) / 2, color="0.5", linestyle=":")
    xz = neuron.points[:, [2, 0]] / _ATLAS_VOXEL_UM
    brain.add_collection(LineCollection(list(xz[parent_edges(neuron.parent)]), colors="black"))
    brain.plot(*xz[0], "ko", markersize=8)
    brain.set_axis_off()

    table = table.sort_values(["region_id", "side"], ascending=[False, True])
    bars.barh(
        table["acronym"] + ", " + table["side"],
        table["axon_length_um"] / _UM_A_MM,
        color=table["acronym"].map(_REGION_COLOURS),
        edgecolor="0.3",
    )
    bars.set_xlabel("axon length (mm)")
    bars.spines[["top", "right"]].set_visible(False)
    return figure


def draw_training_pair() -> Figure:
    """Draw an image, its tracing, and the distance field that the network learns from them."""
    image, truth = gpurecon.generate_block(seed=1)
    figure = Figure((9, 3.3), layout="constrained")
    plain, traced, target = figure.subplots(1, 3)
    show_projection(plain, project(image), dimmed=False)
    show_projection(traced, project(image))
    draw_trees(traced, truth)
    target.imshow(project(gpurecon.render_field(truth, image.shape)), "magma")
    titles = ("Your image", "Your tracing", "The field that the network learns")
    for axes, title in zip((plain, traced, target), titles, strict=True):
        axes.set_title(title)
        axes.set_axis_off()
    return figure
