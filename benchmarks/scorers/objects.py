"""Scores of label images, masks and spine tips, and of tracings that have no gold tracing."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from skimage.morphology import skeletonize

from benchmarks.scorers.yardstick import Trees, sample_cable


def instance_f1(gold: np.ndarray, test: np.ndarray) -> float:
    """Return the F1 of the objects of two label images, matched at an IoU above one half."""
    gold, test = (
        np.unique(np.append(0, image), return_inverse=True)[1][1:] for image in (gold, test)
    )
    overlap = np.zeros((gold.max() + 1, test.max() + 1))
    np.add.at(overlap, (gold, test), 1)
    iou = overlap / (overlap.sum(1, keepdims=True) + overlap.sum(0) - overlap + 1e-9)
    return float(2 * (iou[1:, 1:] > 0.5).sum() / max(gold.max() + test.max(), 1))


def dice(gold: np.ndarray, test: np.ndarray) -> float:
    return float(2 * ((gold > 0) & (test > 0)).sum() / max((gold > 0).sum() + (test > 0).sum(), 1))


def tip_f1(marks_um: np.ndarray, tips_um: np.ndarray, shaft_um: np.ndarray) -> float:
    """Return the F1 of (n, 3) z, y, x tips, paired within 1 um in the plane and 2 um in depth.

    Only some dendrites are marked, so an unpaired tip counts as false only beside ``shaft_um``.
    """
    if not len(tips_um):
        return 0.0
    fits = (cdist(marks_um[:, 1:], tips_um[:, 1:]) <= 1) & (
        cdist(marks_um[:, :1], tips_um[:, :1]) <= 2
    )
    rows, columns = linear_sum_assignment(fits, maximize=True)
    paired = columns[fits[rows, columns]]
    counted = KDTree(shaft_um).query(tips_um)[0] <= 2.5
    counted[paired] = True
    return float(2 * len(paired) / (len(marks_um) + counted.sum()))


def mask_coverage(mask: np.ndarray, tracing: Trees, tolerance: float = 3.0) -> tuple[float, float]:
    """Return the share of a 2D tracing on a neurite mask, and of the mask's skeleton near it."""
    points = sample_cable(tracing, 1.0)[0][:, 1:]
    if not len(points):
        return 0.0, 0.0
    pixels = points.round().astype(int).clip(0, np.array(mask.shape) - 1)
    on_mask = ndimage.distance_transform_edt(mask == 0)[tuple(pixels.T)] <= tolerance
    reached = KDTree(points).query(np.argwhere(skeletonize(mask > 0)))[0] <= tolerance
    return float(on_mask.mean()), float(reached.mean())


def arbor_share(image: np.ndarray, soma: np.ndarray, tracing: Trees) -> float:
    """Return how much of a neuron's plainly visible arbor one tree follows.

    That arbor is the skeleton of the brightest hundredth of the stack that is connected to the
    voxel ``soma``, from 45 voxels out. A tree follows it within five voxels.
    """
    smooth = ndimage.gaussian_filter(image.astype(np.float32), 1)
    pieces = ndimage.label(smooth > np.percentile(smooth, 99), np.ones((3, 3, 3)))[0]
    arbor = np.argwhere(skeletonize(pieces == pieces[tuple(soma)]))
    arbor = arbor[np.linalg.norm((arbor - soma)[:, 1:], axis=1) > 45]
    points, _, tree = sample_cable(tracing, 1.0)
    shares = [(KDTree(points[tree == one]).query(arbor)[0] <= 5).mean() for one in np.unique(tree)]
    return float(max(shares, default=0))


def on_signal(image: np.ndarray, tracing: Trees) -> float:
    """Return the share of the cable on the brightest tenth of the stack.

    Read it with `arbor_share`: a tracing of the brightest trunk alone would score 1 here.
    """
    smooth = ndimage.gaussian_filter(image.astype(np.float32), 1)
    values = ndimage.map_coordinates(
        smooth, sample_cable(tracing, 1.0)[0].T, order=1, mode="nearest"
    )
    return float((values > np.percentile(smooth, 90)).mean()) if len(values) else 0.0


def separation(labels: np.ndarray, tracing: Trees) -> float:
    """Return the neuron F1 against a label for each neuron, of the cable that lies on any label."""
    points, length, tree = sample_cable(tracing, 1.0)
    neuron = labels[tuple(points.round().astype(int).clip(0, np.array(labels.shape) - 1).T)]
    shared = np.zeros((labels.max() + 1, tree.max() + 1))  # cable, by neuron and tree
    np.add.at(shared, (neuron, tree), length * (neuron > 0))
    of_neuron, of_best_tree = shared.sum(1), shared.sum(0)[shared.argmax(1)]
    f1 = 2 * shared.max(1) / (of_neuron + of_best_tree + 1e-9)
    return float(np.average(f1, weights=of_neuron))
