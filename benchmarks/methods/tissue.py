"""SENPAI with the default settings."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tifffile
from scipy.spatial import KDTree
from skimage.filters import threshold_otsu

import gpurecon
from benchmarks.common import DATA, Rows, run_command
from benchmarks.methods.tissue_scene import Scene, purkinje_scene
from benchmarks.scorers import yardstick
from gpurecon.tissue import segment_mask


def dice(first: np.ndarray, second: np.ndarray) -> float:
    """Return the Dice coefficient of two boolean masks."""
    return float(2 * (first & second).sum() / (first.sum() + second.sum()))


def score_scene(scene: Scene, *, traced: bool = False, device: str = "auto") -> tuple[float, float]:
    """Return the Dice of the mask, and the share of its true voxels that go to the right neuron.

    The markers are the somas, or with ``traced`` the trees that `trace` grows from them.
    """
    markers: Any = scene.somas
    if traced:
        forest = gpurecon.trace(scene.image, somas=scene.somas, device=device)
        tree = forest.tree_labels()
        roots = np.flatnonzero(forest.is_soma)
        roots = roots[KDTree(forest.points[roots]).query(scene.somas)[1]]  # in the scene's order
        markers = gpurecon.Forest.concatenate([forest.select(tree == tree[root]) for root in roots])
    tissue = gpurecon.segment(scene.image, somas=markers, device=device)
    truth = scene.labels.ravel()[tissue.segmentation.voxels.keys]
    is_right = (tissue.neuron == truth)[truth > 0]
    return dice(np.asarray(tissue.mask), scene.labels > 0), is_right.mean()


def score_spines(data: Path, device: str = "auto") -> tuple[float, float]:
    """Return the share of the marked tips within 0.5 µm of the mask, and the share of the stack
    that the mask covers.
    """
    volume = gpurecon.read_volume(data / "spiny-dendrites" / "stack.tif")
    tips = pd.read_csv(data / "spiny-dendrites" / "spines.csv")[["z", "y", "x"]].to_numpy()
    voxels = segment_mask(volume, device=device).voxels
    size = np.array(volume.voxel_size)
    distance = KDTree(voxels.points * size).query(tips * size)[0]
    return (distance <= 0.5).mean(), len(voxels) / volume.data.size


def run(device: str) -> Rows:
    found, covered = score_spines(DATA, device)
    yield "spiny-dendrites", f"within 0.5 µm of {found:.1%} of the tips, covering {covered:.2%}"
    cells = sorted((DATA / "morphologies" / "purkinje").glob("*.swc"))
    for name, axis in (("side by side", 2), ("stacked, 5 to 10 µm apart", 0)):
        scene = purkinje_scene(cells[:3], axis=axis)
        overlap, right = score_scene(scene, device=device)
        yield (
            f"three Purkinje cells, {name}",
            f"Dice {overlap:.3f}; {right:.1%} to the right neuron, and marked by their tracing "
            f"{score_scene(scene, traced=True, device=device)[1]:.1%}",
        )
    colours, masks = (
        tifffile.imread(DATA / "interwoven" / f"{n}.tif").max(1) for n in ("raw", "masks")
    )
    ours = dice(np.asarray(segment_mask(colours, device=device).mask), masks > 0)
    yield (
        "interwoven, brightest colour",
        f"Dice {ours:.2f}; Otsu {dice(colours > threshold_otsu(colours), masks > 0):.2f}",
    )
    for name in ("OP_1", "OP_4"):
        path = DATA / "diadem" / f"{name}.tif"
        forest = gpurecon.segment(gpurecon.read_volume(path), units="voxel", device=device).forest
        score = yardstick.score(yardstick.read_swc(path.with_suffix(".swc")), forest)
        yield name, f"cable F1 {score['cable_f1']:.3f}"
    scene = purkinje_scene(cells, least_shape=(143, 512, 512))
    with tempfile.TemporaryDirectory() as folder:
        gpurecon.write_volume(path := Path(folder, "stack.tif"), scene.image[:143, :512, :512])
        seconds, peak = run_command("segment", path, "-o", folder, "--device", device)
    yield (
        "five cells in 143 × 512 × 512, from file to trees",
        f"{seconds:.0f} s, peak {peak:.1f} GB",
    )
