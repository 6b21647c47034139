"""Small forests with known answers."""

import numpy as np

from gpurecon import Forest


def polylines(*lines):
    """One tree for each list of z, y, x points."""
    parents, count = [], 0
    for line in lines:
        parents += [-1, *range(count, count + len(line) - 1)]
        count += len(line)
    return Forest(np.concatenate(lines), parents, units="voxel")


def star(centre, directions, length):
    """One tree of straight arms."""
    tips = np.add(
        centre, length * np.array(directions) / np.linalg.norm(directions, axis=1)[:, None]
    )
    return Forest(np.vstack([centre, tips]), [-1] + [0] * len(tips), units="voxel")


def random_tree(rng, count, fork_share=0.2):
    parent = np.arange(-1, count - 1)
    forks = np.flatnonzero(rng.random(count) < fork_share)
    parent[forks] = (rng.random(len(forks)) * forks).astype(int) - (forks == 0)
    points = np.zeros((count, 3))
    for node in range(1, count):
        points[node] = points[parent[node]] + rng.normal(0, 3, 3)
    return Forest(points, parent, rng.uniform(0.2, 2, count), np.full(count, 3))


def forks_and_tips(forest):
    """The nodes with three or more neighbours, and those with one."""
    child = np.flatnonzero(forest.parent >= 0)
    degree = np.bincount(np.r_[child, forest.parent[child]], minlength=len(forest))
    return int((degree > 2).sum()), int((degree == 1).sum())
