"""NeuroTreeTracer with the default settings, beside Otsu's threshold on the logarithm.

Not all somas of the real images are marked, so some of the further ones are true."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.filters import threshold_otsu
from skimage.transform import rescale

import gpurecon
from benchmarks.common import DATA, Rows
from benchmarks.methods.tissue import dice
from gpurecon.graphs.traversal import best_rows, component_labels
from gpurecon.scenes import culture

_NEAR_VOX = 3
_ARM_NODES = 15


def score_real(data: Path, **options: Any) -> tuple[float, float, float, int]:
    """Mean Dice, that of the peer, the share of marked somas that get a soma of their own, and how
    many somas lie elsewhere in those images."""
    scores, found, others = [], [], 0
    for path in sorted(data.glob("cultures/*[0-9].tif")):
        image, mask = tifffile.imread(path), tifffile.imread(path.with_suffix(".mask.tif")) > 0
        result = gpurecon.trace_culture(gpurecon.read_volume(path), **options)
        plain = ndimage.gaussian_filter(np.log1p(image.astype(float)), 1)
        scores.append((dice(result.mask, mask), dice(plain > threshold_otsu(plain), mask)))
        if path.with_suffix(".somas.tif").exists():
            marked, count = ndimage.label(tifffile.imread(path.with_suffix(".somas.tif")))
            ours = [np.bincount(result.somas[marked == n + 1]).argmax() for n in range(count)]
            found += [bool(soma) and ours.count(soma) == 1 for soma in ours]
            others += len(set(result.table["neuron"]) - set(ours))
    ours_dice, peer_dice = np.mean(scores, axis=0)
    return ours_dice, peer_dice, float(np.mean(found)), others


def score_sorting(truth: gpurecon.Forest, found: gpurecon.Forest) -> np.ndarray:
    """Counts of resolved crossings, crossings, nodes with the right soma, and nodes.

    A crossing is resolved if both neurites are traced straight through it, from arm to arm.
    """
    tree, ours = truth.tree_labels(), found.tree_labels()
    somas = KDTree(truth.points[truth.roots])
    owner = np.where(found.is_soma[found.roots], somas.query(found.points[found.roots])[1], -1)[
        ours
    ]
    distance, soma = somas.query(truth.points)
    is_cable = distance > 1.2 * truth.radii[truth.roots][soma] + _NEAR_VOX
    near = KDTree(found.points).query_ball_point(truth.points, _NEAR_VOX)
    is_right = np.array([own in owner[rows] for own, rows in zip(tree, near, strict=True)])

    pairs = KDTree(truth.points).query_pairs(1.0, output_type="ndarray")
    pairs = pairs[(tree[pairs[:, 0]] != tree[pairs[:, 1]]) & is_cable[pairs].all(1)]
    same = KDTree(pairs).query_pairs(6, output_type="ndarray")
    pairs = pairs[best_rows(component_labels(len(pairs), same), np.zeros(len(pairs)))]
    arms = (pairs[:, :, None] + (-_ARM_NODES, _ARM_NODES)).reshape(-1, 4).clip(0, len(truth) - 1)
    spans = np.linalg.norm(truth.points[arms] - truth.points[pairs.repeat(2, 1)], axis=2)
    arms = arms[((spans <= _ARM_NODES + 0.01) & is_cable[arms]).all(1)]

    def leads(start: int, stop: int) -> bool:
        rows, above = np.array(near[stop], int), np.append(found.parent, -1)
        return any(np.isin(rows := above[rows], near[start]).any() for _ in range(4 * _ARM_NODES))

    is_through = [leads(a, b) or leads(b, a) for a, b in arms.reshape(-1, 2)]
    resolved = np.reshape(is_through, (-1, 2)).all(1).sum()
    return np.array([resolved, len(arms), is_right[is_cable].sum(), is_cable.sum()])


def score_generated(seeds: range, varied: bool = False, **options: Any) -> tuple[float, float, int]:
    """The share of crossings of two neurons that are resolved, that of cable with its soma, and
    the number of false somas."""
    counts, false = np.zeros(4), 0
    for seed in seeds:
        image, truth, _ = culture(neurons=2 + seed % 7, seed=seed, varied=varied)
        found = gpurecon.trace_culture(image, channel=0, units="voxel", **options)
        counts += score_sorting(truth, found.forest)
        true = found.somas[*truth.points[truth.roots, 1:].round().astype(int).T]
        false += len(set(found.table["neuron"]) - set(true))
    return counts[0] / counts[1], counts[2] / counts[3], false


def cable_changes(image: np.ndarray, **options: Any) -> np.ndarray:
    """All cable against the plain image's: at half and twice the pixel size, and transposed."""
    finer, coarser = (rescale(image, zoom, preserve_range=True) for zoom in (2, 0.5))
    plain, *others = (
        gpurecon.trace_culture(pixels, **options).summary["total_cable_length"] / zoom
        for pixels, zoom in ((image, 1), (finer, 2), (coarser, 0.5), (image.T, 1))
    )
    return np.divide(others, plain) - 1


def run(device: str) -> Rows:
    paper = gpurecon.load_settings(gpurecon.CultureSettings, "paper")
    for label, settings in (("", None), (", preset paper", paper)):
        ours, peer, somas, others = score_real(DATA, device=device, settings=settings)
        yield (
            f"cultures{label}",
            f"Dice {ours:.3f}; Otsu {peer:.3f}; {somas:.0%} of the marked somas, and {others} more",
        )
    for label, varied in (("", False), (" with glia and stray fibres", True)):
        crossings, cable, false = score_generated(range(200, 228), varied, device=device)
        yield (
            f"28 generated cultures{label}",
            f"{crossings:.1%} of crossings, {cable:.1%} of the cable; {false} false somas",
        )
    images = map(tifffile.imread, sorted(DATA.glob("cultures/*[0-9].tif")))
    changes = np.array([cable_changes(image, device=device) for image in images])
    labels = "half the pixel size", "twice the pixel size", "transposed"
    for label, own in zip(labels, changes.T, strict=True):
        yield f"cultures, {label}", f"cable {own.mean():+.0%}; {own.min():+.0%} to {own.max():+.0%}"
