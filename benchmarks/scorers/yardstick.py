"""Score and render tracings without any of gpurecon's code, so that it can be checked.

    python -m benchmarks.scorers.yardstick score GOLD.swc TEST.swc [--tolerance 3] [--scale Z Y X]
    python -m benchmarks.scorers.yardstick field GOLD.swc OUT.tif --shape Z Y X
    python -m benchmarks.scorers.yardstick image GOLD.swc OUT.tif --shape Z Y X [--contrast 6]

Coordinates are voxels: x is the column, y the row, z the plane, and 0 is the centre of the
first voxel. Needs numpy, scipy and tifffile.
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import tifffile
from scipy import ndimage
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

FIELD_SIGMA = 1.7  # the field crosses 0.5 at two voxels from the centreline


class Tracing(NamedTuple):
    points: np.ndarray  # (n, 3) as z, y, x
    parent: np.ndarray  # (n,) row of the parent, -1 at a root


class Trees(Protocol):
    """A `Tracing`, or anything else that has its two arrays."""

    @property
    def points(self) -> np.ndarray: ...

    @property
    def parent(self) -> np.ndarray: ...


def read_swc(path: str | Path) -> Tracing:
    """Read the positions and parents of an SWC file, and ignore its other columns."""
    lines = Path(path).read_text(errors="replace").splitlines()
    fields = [line.split("#")[0].split()[:7] for line in lines]
    table = np.array([row for row in fields if row], dtype=float).reshape(-1, 7)
    row_of = {node: row for row, node in enumerate(table[:, 0])}
    return Tracing(table[:, 4:1:-1], np.array([row_of.get(p, -1) for p in table[:, 6]], int))


def tree_labels(tracing: Trees) -> np.ndarray:
    """Return the number of the tree that each node belongs to."""
    child = np.flatnonzero(tracing.parent >= 0)
    size = len(tracing.parent)
    links = coo_matrix((np.ones(len(child)), (child, tracing.parent[child])), (size, size))
    return connected_components(links, directed=False)[1]


def sample_cable(tracing: Trees, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (n, 3) points at most ``step`` apart, the length each stands for, and its tree."""
    child = np.flatnonzero(tracing.parent >= 0)
    start = tracing.points[child]
    span = tracing.points[tracing.parent[child]] - start
    length = np.linalg.norm(span, axis=1)
    count = np.ceil(length / step).astype(int)
    edge = np.repeat(np.arange(len(child)), count)
    along = (np.arange(len(edge)) - (count.cumsum() - count)[edge] + 0.5) / count[edge]
    points = start[edge] + along[:, None] * span[edge]
    return points, length[edge] / count[edge], tree_labels(tracing)[child[edge]]


def _f1(precision: float, recall: float) -> float:
    return 2 * precision * recall / (precision + recall) if precision + recall else 0.0


def _covered(points: np.ndarray, weight: np.ndarray, by: KDTree, tolerance: float) -> float:
    """Sum the weights of the points that lie within ``tolerance`` of those in ``by``."""
    return float(weight[by.query(points, distance_upper_bound=tolerance)[0] < np.inf].sum())


def score(gold: Trees, test: Trees, tolerance: float = 3.0) -> dict[str, float]:
    """Return the precision, recall and F1 of the cable and of the neurons.

    Cable scores ignore connectivity. Neuron scores pair each gold tree with the one test tree that
    follows most of it, and average by gold length, so splits and merges both cost.
    """
    gold_points, gold_weight, gold_tree = sample_cable(gold, 1.0)
    test_points, test_weight, test_tree = sample_cable(test, 1.0)
    cable, neuron = np.zeros(3), np.zeros(3)
    if len(test_points):
        all_test = KDTree(test_points)
        precision = _covered(test_points, test_weight, KDTree(gold_points), tolerance)
        precision /= test_weight.sum()
        recall = _covered(gold_points, gold_weight, all_test, tolerance) / gold_weight.sum()
        cable += precision, recall, _f1(precision, recall)
        for tree in np.unique(gold_tree):
            points, weight = gold_points[gold_tree == tree], gold_weight[gold_tree == tree]
            distance, nearest = all_test.query(points, distance_upper_bound=tolerance)
            near = distance < np.inf
            if not near.any():
                continue
            match = test_tree == np.bincount(test_tree[nearest[near]], weight[near]).argmax()
            precision = _covered(test_points[match], test_weight[match], KDTree(points), tolerance)
            precision /= test_weight[match].sum()
            recall = _covered(points, weight, KDTree(test_points[match]), tolerance) / weight.sum()
            share = weight.sum() / gold_weight.sum()
            neuron += share * np.array([precision, recall, _f1(precision, recall)])
    names = [f"{kind}_{n}" for kind in ("cable", "neuron") for n in ("precision", "recall", "f1")]
    return {
        name: round(float(value), 4) for name, value in zip(names, [*cable, *neuron], strict=False)
    }


def render_field(tracing: Trees, shape: tuple[int, ...]) -> np.ndarray:
    """Return the distance field that a faultless network would predict, as float32 in [0, 1]."""
    points = sample_cable(tracing, 0.25)[0]
    near = np.zeros(shape, bool)
    near[tuple(np.clip(points.round().astype(int), 0, np.array(shape) - 1).T)] = True
    voxels = np.argwhere(ndimage.maximum_filter(near, 11))
    distance = KDTree(points).query(voxels, distance_upper_bound=5.0)[0]
    field = np.zeros(shape, np.float32)
    field[tuple(voxels.T)] = np.exp(-0.5 * (distance / FIELD_SIGMA) ** 2)
    return field


def render_image(tracing: Trees, shape: tuple[int, ...], contrast: float, seed: int) -> np.ndarray:
    """Return a uint16 image of the tracing on an uneven background.

    A typical neurite stands ``contrast`` deviations of the noise above that background. There are
    dim and bright neurons, beading, debris, and more blur along z.
    """
    rng = np.random.default_rng(seed)

    def smooth_noise(points: np.ndarray, spacing: float) -> np.ndarray:
        grid = rng.normal(size=[int(side / spacing) + 2 for side in shape])
        return ndimage.map_coordinates(grid, points.T / spacing, order=1, mode="nearest")

    points, weight, tree = sample_cable(tracing, 0.25)
    intensity = weight * rng.lognormal(0, 0.4, tree.max() + 1)[tree]
    intensity *= np.exp(0.6 * smooth_noise(points, 6.0))
    debris = rng.uniform(0, shape, (int(np.prod(shape)) // 100_000, 3))
    voxels = np.clip(np.vstack([points, debris]).round().astype(int), 0, np.array(shape) - 1)
    signal = np.zeros(shape, np.float32)
    np.add.at(signal, tuple(voxels.T), np.append(intensity, rng.uniform(2, 8, len(debris))))
    signal = ndimage.gaussian_filter(signal, (1.5, 1.0, 1.0))
    background = 100.0
    signal *= contrast * background**0.5 / np.median(signal[tuple(voxels[: len(points)].T)])
    shading = ndimage.zoom(rng.uniform(0.7, 1.3, (3, 3, 3)), np.array(shape) / 3, order=1)
    return rng.poisson(signal + background * shading).clip(0, 65535).astype(np.uint16)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("action", choices=["score", "field", "image"])
    parser.add_argument("gold")
    parser.add_argument("other")
    parser.add_argument("--tolerance", type=float, default=3.0)
    parser.add_argument("--scale", type=float, nargs=3, default=(1, 1, 1), help="applied to both")
    parser.add_argument("--shape", type=int, nargs=3)
    parser.add_argument("--contrast", type=float, default=6.0)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    gold = read_swc(args.gold)
    if args.action == "score":
        pair = [Tracing(t.points * args.scale, t.parent) for t in (gold, read_swc(args.other))]
        print(json.dumps(score(pair[0], pair[1], args.tolerance)))
        return
    if args.shape is None:
        parser.error("--shape is required")
    if args.action == "field":
        volume = render_field(gold, tuple(args.shape))
    else:
        volume = render_image(gold, tuple(args.shape), args.contrast, args.seed)
    tifffile.imwrite(args.other, volume, imagej=True, metadata={"axes": "ZYX"})


if __name__ == "__main__":
    main()
