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
from gpurecon.graphs.groups import best_rows
from gpurecon.graphs.traversal import component_labels
from gpurecon.scenes import culture

_NEAR_VOX = 3  # the yardstick's tolerance
_ARM_NODES = 15  # how far from a crossing its arms are tested; true nodes are a pixel apart


def score_real(data: Path, **options: Any) -> tuple[float, float, float, int]:
    """Score the real cultures against their published masks and somas.

    Return our mean Dice, the peer's, the share of the marked somas that get a soma of their own,
    and how many further somas we find in the images that have marks.
    """
    scores, is_found, further = [], [], 0
    for path in sorted(data.glob("cultures/*[0-9].tif")):
        mask = tifffile.imread(path.with_suffix(".mask.tif")) > 0
        result = gpurecon.trace_culture(gpurecon.read_volume(path), **options)
        logarithm = ndimage.gaussian_filter(np.log1p(tifffile.imread(path).astype(float)), 1)
        peer_mask = logarithm > threshold_otsu(logarithm)
        scores.append((dice(result.mask, mask), dice(peer_mask, mask)))
        if path.with_suffix(".somas.tif").exists():
            marked, count = ndimage.label(tifffile.imread(path.with_suffix(".somas.tif")))
            # Our commonest label on each marked soma, which is 0 where we have none.
            ours = [np.bincount(result.somas[marked == n + 1]).argmax() for n in range(count)]
            is_found += [bool(soma) and ours.count(soma) == 1 for soma in ours]
            further += len(set(result.table["neuron"]) - set(ours))
    ours_dice, peer_dice = np.mean(scores, axis=0)
    return ours_dice, peer_dice, float(np.mean(is_found)), further


def _crossing_arms(truth: gpurecon.Forest, is_cable: np.ndarray) -> np.ndarray:
    """Return (m, 4) true nodes: on each of a crossing's two neurites, one before and one after it.

    Crossings that lie too near an end or a soma for that are left out.
    """
    tree = truth.tree_labels()
    contacts = KDTree(truth.points).query_pairs(1.0, output_type="ndarray")  # (k, 2) nodes
    contacts = contacts[(tree[contacts[:, 0]] != tree[contacts[:, 1]]) & is_cable[contacts].all(1)]
    # Contacts whose nodes have nearly the same rows belong to one crossing; keep one of each.
    same_crossing = KDTree(contacts).query_pairs(6, output_type="ndarray")
    crossing = component_labels(len(contacts), same_crossing)
    contacts = contacts[best_rows(crossing, np.zeros(len(contacts)))]

    # Consecutive rows follow a neurite. A row that is further off in space lies on another one.
    arms = (contacts[:, :, None] + (-_ARM_NODES, _ARM_NODES)).reshape(-1, 4).clip(0, len(truth) - 1)
    spans = np.linalg.norm(truth.points[arms] - truth.points[contacts.repeat(2, 1)], axis=2)
    return arms[((spans <= _ARM_NODES + 0.01) & is_cable[arms]).all(1)]


def _is_ancestor(forest: gpurecon.Forest, upper: list[int], lower: list[int]) -> bool:
    """Tell whether a short walk from the nodes ``lower`` towards the root meets ``upper``."""
    parent = np.append(forest.parent, -1)  # so that the parent of -1 is -1
    nodes = np.array(lower, int)
    for _ in range(4 * _ARM_NODES):
        nodes = parent[nodes]
        if np.isin(nodes, upper).any():
            return True
    return False


def score_sorting(truth: gpurecon.Forest, traced: gpurecon.Forest) -> np.ndarray:
    """Count the resolved crossings, all crossings, the nodes with the right soma, and all nodes.

    A crossing is resolved if both neurites are traced straight through it, from arm to arm. The
    nodes are the true ones outside the somas.
    """
    true_somas = KDTree(truth.points[truth.roots])
    distance, soma = true_somas.query(truth.points)
    is_cable = distance > 1.2 * truth.radii[truth.roots][soma] + _NEAR_VOX

    # Each traced tree belongs to the true soma nearest its root, or to none if it has no soma.
    nearest_soma = true_somas.query(traced.points[traced.roots])[1]
    soma_of_tree = np.where(traced.is_soma[traced.roots], nearest_soma, -1)
    soma_of_node = soma_of_tree[traced.tree_labels()]
    near = KDTree(traced.points).query_ball_point(truth.points, _NEAR_VOX)  # for each true node
    is_right = np.array(
        [tree in soma_of_node[rows] for tree, rows in zip(truth.tree_labels(), near, strict=True)]
    )

    arms = _crossing_arms(truth, is_cable)
    is_through = [
        _is_ancestor(traced, near[a], near[b]) or _is_ancestor(traced, near[b], near[a])
        for a, b in arms.reshape(-1, 2)
    ]
    resolved = np.reshape(is_through, (-1, 2)).all(1).sum()
    return np.array([resolved, len(arms), is_right[is_cable].sum(), is_cable.sum()])


def score_generated(seeds: range, varied: bool = False, **options: Any) -> tuple[float, float, int]:
    """Score generated cultures against their true trees.

    Return the share of the crossings of two neurons that are resolved, the share of the cable that
    goes to its own soma, and the number of false somas.
    """
    counts, false = np.zeros(4), 0
    for seed in seeds:
        image, truth, _ = culture(neurons=2 + seed % 7, seed=seed, varied=varied)
        result = gpurecon.trace_culture(image, channel=0, units="voxel", **options)
        counts += score_sorting(truth, result.forest)
        at_true_somas = result.somas[*truth.points[truth.roots, 1:].round().astype(int).T]
        false += len(set(result.table["neuron"]) - set(at_true_somas))
    return counts[0] / counts[1], counts[2] / counts[3], false


def cable_changes(image: np.ndarray, **options: Any) -> np.ndarray:
    """Return the relative changes in total cable: at half and twice the pixel size, and for the
    transposed image.
    """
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
    for label, change in zip(labels, changes.T, strict=True):
        spread = f"{change.min():+.0%} to {change.max():+.0%}"
        yield f"cultures, {label}", f"cable {change.mean():+.0%}; {spread}"
