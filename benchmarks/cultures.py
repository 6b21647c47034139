"""NeuroTreeTracer with the default settings, beside Otsu's threshold on the logarithm."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.filters import threshold_otsu

import gpurecon
from benchmarks.common import DATA, Rows, timed
from benchmarks.tissue import dice
from gpurecon.graphs.traversal import best_rows, component_labels
from gpurecon.scenes import culture

_NEAR_VOX = 3
_ARM_NODES = 15


def score_real(data: Path, **options: Any) -> tuple[float, float, float]:
    """Mean Dice, that of the peer, and the share of marked somas that get a soma of their own."""
    scores, found = [], []
    for path in sorted(data.glob("cultures/*[0-9].tif")):
        image, mask = tifffile.imread(path), tifffile.imread(path.with_suffix(".mask.tif")) > 0
        result = gpurecon.trace_culture(gpurecon.read_volume(path), **options)
        plain = ndimage.gaussian_filter(np.log1p(image.astype(float)), 1)
        scores.append((dice(result.mask, mask), dice(plain > threshold_otsu(plain), mask)))
        if path.with_suffix(".somas.tif").exists():
            marked, count = ndimage.label(tifffile.imread(path.with_suffix(".somas.tif")))
            ours = [np.bincount(result.somas[marked == n + 1]).argmax() for n in range(count)]
            found += [bool(soma) and ours.count(soma) == 1 for soma in ours]
    ours_dice, peer_dice = np.mean(scores, axis=0)
    return ours_dice, peer_dice, float(np.mean(found))


def score_sorting(truth: gpurecon.Forest, found: gpurecon.Forest) -> np.ndarray:
    """Counts of resolved crossings, crossings, nodes with the right soma, and nodes.

    A crossing is resolved if both neurites are traced straight through it, from arm to arm.
    """
    tree, ours = truth.tree_labels(), found.tree_labels()
    somas = KDTree(truth.points[truth.roots])
    owner = somas.query(found.points[found.roots])[1][ours]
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


def score_generated(seeds: range, **options: Any) -> tuple[float, float]:
    """The share of crossings of two neurons that are resolved, and of cable with its soma."""
    counts = np.zeros(4)
    for seed in seeds:
        image, truth, _ = culture(neurons=2 + seed % 7, seed=seed)
        found = gpurecon.trace_culture(image, channel=0, units="voxel", **options)
        counts += score_sorting(truth, found.forest)
    return counts[0] / counts[1], counts[2] / counts[3]


def run(device: str) -> Rows:
    ours, peer, somas = score_real(DATA, device=device)
    yield "cultures", f"Dice {ours:.3f}; Otsu {peer:.3f}; {somas:.0%} of the marked somas"
    crossings, cable = score_generated(range(200, 228), device=device)
    yield "28 generated cultures", f"{crossings:.1%} of crossings, {cable:.1%} of the cable"
    image = tifffile.imread(DATA / "cultures" / "dmso_1.tif")
    for side in (512, 2048):
        tiled = np.pad(image, (0, side - 512), "symmetric")
        yield (
            f"dmso_1, mirrored to {side}²",
            f"{timed(gpurecon.trace_culture, tiled, device=device)[1]:.1f} s",
        )
