"""Whole arbors that fill territories, and seldom touch themselves.

The random walks of `trees.py` cross their own tree as often as any other. A real neuron does not,
and that helps to tell two neurons from one. Here a trunk passes some ellipsoids that are full of
target points. One target after the other is wired to the tree, where the new cable plus a share of
the path to the root is least (Cuntz et al. 2010, doi:10.1371/journal.pcbi.1000877).

All is grown in pixels, and converted to voxels at the end.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from gpurecon.graphs.traversal import sum_beyond, trunk_order
from gpurecon.scenes.draws import chance, directions, log_uniform, smooth_noise
from gpurecon.scenes.neurons.anatomy import Anatomy
from gpurecon.scenes.neurons.bodies import Body
from gpurecon.scenes.neurons.trees import MARGIN_VOX, Neurons, with_beads_and_gaps
from gpurecon.structures.curves import norm, unit
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

_MOST_TARGETS = 700
_CABLE_FOR_A_TARGET = 0.7  # times the targets' spacing, as in a minimum spanning tree


def grow_arbors(
    anatomy: Anatomy, shape: Sequence[int], flatness: float, rng: np.random.Generator
) -> Neurons:
    """Grow ``anatomy.arbors`` neurons in a block. ``flatness`` is a voxel's side over its depth.

    With the probability ``anatomy.tract_share``, a trunk first runs along the one before it.
    """
    to_voxels = np.array([flatness, 1, 1])
    extent = np.divide(shape, to_voxels)
    cable = anatomy.cable_per_voxel * np.prod(shape)
    trees, brightness, somas = [], [], []
    trunk = None
    for _ in range(anatomy.arbors):
        territories = _territories(extent, cable, anatomy.fork_spacing, rng)
        if trunk is not None and not anatomy.somas and chance(rng, anatomy.tract_share):
            start = _beside(trunk, anatomy.trunk_radius + anatomy.radius, rng)
        else:
            start = _origin(extent, anatomy, rng)[None]
        trunk = _trunk(start, territories, anatomy, rng)
        tree = _smoothed(_wired(trunk, np.vstack(territories), anatomy, rng), anatomy, rng)
        tree, its_brightness = _with_calibre(tree, anatomy, rng)
        tree = replace(tree, points=tree.points * to_voxels)
        if anatomy.somas:
            tree.radii[0], tree.types[0] = anatomy.soma_radius, SOMA_TYPE
            heading = directions(rng)
            somas.append(Body.random(tree.points[0], anatomy.soma_radius, heading, to_voxels, rng))
        trees.append(tree)
        brightness.append(its_brightness)
    return Neurons(anatomy, Forest.concatenate(trees), np.concatenate(brightness), somas)


def _territories(
    extent: np.ndarray, cable: float, spacing: float, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return the (k, 3) targets in each of a few ellipsoids, which take about that much cable."""
    territories = []
    for share in rng.dirichlet(np.full(rng.integers(1, 5), 1.5)):
        own_spacing = spacing * rng.lognormal(0, 0.3)
        wanted = share * cable / (_CABLE_FOR_A_TARGET * own_spacing)
        count = int(np.clip(wanted, 2, share * _MOST_TARGETS + 2))
        proportions = rng.lognormal(0, 0.4, 3)
        radius = own_spacing * (count / (4 / 3 * np.pi * proportions.prod())) ** (1 / 3)
        in_ball = directions(rng, count) * rng.random((count, 1)) ** (1 / 3)
        rotation = Rotation.from_quat(rng.normal(size=4))
        offsets = rotation.apply(radius * proportions * in_ball)
        # What would leave a thin block is squeezed into it.
        offsets *= np.minimum(0.55 * extent / np.abs(offsets).max(0), 1)
        territories.append(extent * rng.uniform(0.25, 0.75, 3) + offsets)
    return territories


def _origin(extent: np.ndarray, anatomy: Anatomy, rng: np.random.Generator) -> np.ndarray:
    """Draw where a neuron starts: in the block, or beyond one of its four sides."""
    origin = extent * rng.uniform(0.1, 0.9, 3)
    if not anatomy.somas and chance(rng, anatomy.entering_share):
        axis = rng.integers(1, 3)
        origin[axis] = rng.choice([1 - MARGIN_VOX, extent[axis] + MARGIN_VOX - 2])
    return origin


def _beside(trunk: np.ndarray, spacing: float, rng: np.random.Generator) -> np.ndarray:
    """Return a path that runs along the first part of another neuron's (n, 3) trunk."""
    shared = trunk[: max(int(len(trunk) * rng.uniform(0.2, 0.8)), 1)]
    wobble = smooth_noise(rng, shared.shape, 20.0)
    return np.asarray(shared + spacing * rng.uniform(1, 2.5) * unit(directions(rng) + 0.4 * wobble))


def _trunk(
    start: np.ndarray, territories: list[np.ndarray], anatomy: Anatomy, rng: np.random.Generator
) -> np.ndarray:
    """Go on from the (n, 3) path ``start`` to one territory after the other, the nearest first."""
    if anatomy.somas and anatomy.most_stems > 2:  # its dendrites leave the soma itself
        return start
    centres = np.array([targets.mean(0) for targets in territories])
    path = start
    for centre in centres[np.argsort(norm(centres - start[-1]))][: rng.integers(1, 4)]:
        path = np.vstack([path, _curve(path[-1], centre, rng)])
    return np.asarray(gaussian_filter1d(path, rng.uniform(2, 15), axis=0, mode="nearest"))


def _curve(start: np.ndarray, stop: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return (n, 3) points about a pixel apart, on a bow that ends at ``stop``."""
    length = float(np.linalg.norm(stop - start))
    along = np.linspace(0, 1, int(length) + 2)[1:, None]
    bow = rng.normal(0, 0.07 * length, 3) * np.sin(np.pi * along)
    return np.asarray(start + along * (stop - start) + bow)


def _wired(
    trunk: np.ndarray, targets: np.ndarray, anatomy: Anatomy, rng: np.random.Generator
) -> Forest:
    """Connect each target to the tree, the cheapest first."""
    balance = log_uniform(rng, 0.05, 0.7)  # the weight of the path to the root against new cable
    points, parents, to_root = [trunk], [np.arange(len(trunk)) - 1], list(range(len(trunk)))
    # For each target that is left: its least cost so far, and the node that gives it.
    cost, host = np.full(len(targets), np.inf), np.zeros(len(targets), np.int64)
    all_points = list(trunk)
    while len(targets):
        first_row = len(to_root) - len(points[-1])
        by_newest = cdist(targets, points[-1]) + balance * np.array(to_root[first_row:])
        is_cheaper = by_newest.min(1) < cost
        cost = np.where(is_cheaper, by_newest.min(1), cost)
        host = np.where(is_cheaper, first_row + by_newest.argmin(1), host)

        best = cost.argmin()
        branch = _curve(all_points[host[best]], targets[best], rng)
        points.append(branch)
        parents.append(np.r_[host[best], len(to_root) + np.arange(len(branch) - 1)])
        to_root += list(to_root[host[best]] + 1 + np.arange(len(branch)))
        all_points += list(branch)
        # Targets that this branch has all but reached would only add stubs.
        is_left = cdist(targets, branch).min(1) > 2 + 2.5 * anatomy.radius
        targets, cost, host = targets[is_left], cost[is_left], host[is_left]
    return Forest(np.vstack(points), np.concatenate(parents), units="voxel")


def unbranched_paths(tree: Forest) -> list[np.ndarray]:
    """Return the rows of each path from the root or a fork to its furthest tip, parents first."""
    order = trunk_order(tree.parent, tree.edge_lengths())
    return np.split(order, np.flatnonzero(tree.parent[order[1:]] != order[:-1]) + 1)


def _smoothed(tree: Forest, anatomy: Anatomy, rng: np.random.Generator) -> Forest:
    """Round the corners at the targets, add wiggles, and keep each branch on its parent."""
    points, smoothing = tree.points.copy(), log_uniform(rng, 1.2, 0.4 * anatomy.fork_spacing + 2)
    for rows in unbranched_paths(tree):
        parent = max(tree.parent[rows[0]], 0)
        path = np.pad(
            tree.points[np.r_[parent, rows]], [(40, 40), (0, 0)], "reflect", reflect_type="odd"
        )
        path = gaussian_filter1d(path, smoothing, axis=0)[40:-40]
        path += 3 * anatomy.wiggle * smooth_noise(rng, path.shape, 4.0)
        fading = np.exp(-np.arange(len(path)) / 15)[:, None]
        points[rows] = (path + fading * (points[parent] - path[0]))[1:]
    return replace(tree, points=points)


def _with_calibre(
    tree: Forest, anatomy: Anatomy, rng: np.random.Generator
) -> tuple[Forest, np.ndarray]:
    """Make a neurite thicker the more cable lies beyond it. Also returns each node's brightness."""
    thinnest = anatomy.radius * rng.lognormal(0, anatomy.radius_spread)
    share_beyond = sum_beyond(tree.parent, np.ones(len(tree))) / len(tree)
    excess = max(anatomy.trunk_radius - thinnest, 0) * share_beyond ** rng.uniform(0.3, 0.9)
    radii, brightness = thinnest + excess, np.zeros(len(tree))
    level = np.full(len(tree), anatomy.brightness * rng.lognormal(0, anatomy.brightness_spread))
    change = anatomy.branch_change * min(anatomy.brightness_spread / 2, 0.35)
    for rows in unbranched_paths(tree):
        inherited = level[tree.parent[rows[0]]] * rng.lognormal(-change / 4, change)
        level[rows] = max(inherited, anatomy.dimmest)
        radii[rows], brightness[rows] = with_beads_and_gaps(
            radii[rows], level[rows[0]], anatomy, rng
        )
    return replace(tree, radii=radii), brightness
