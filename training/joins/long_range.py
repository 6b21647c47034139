"""Examples of whole long-range neurons, of up to 50,000 voxels of cable.

Their images would be too large to generate. So the centrelines are drawn from the truth, with the
gaps and the noise that tracing leaves. They teach the tree model that size alone is no reason to
split a tree, and that a large arbor does not start from nowhere.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from gpurecon.assembly.coverage import Coverage
from gpurecon.assembly.frame import Frame
from gpurecon.graphs.traversal import child_counts
from gpurecon.scenes.draws import chance, directions, log_uniform, smooth_noise
from gpurecon.scenes.neurons import anatomy
from gpurecon.scenes.neurons.anatomy import Anatomy
from gpurecon.scenes.neurons.territories import grow_arbors, unbranched_paths
from gpurecon.scenes.neurons.trees import grow_neurons
from gpurecon.structures.curves import Curves, unit
from gpurecon.structures.forest import Forest

from .examples import Example

_BLOCK_VOX = 96
_PASSING_VOX = 400  # the length of another neuron's axon, which is enough to leave the blocks


def long_range_example(seed: int) -> Example:
    """Draw one neuron, either in a whole volume, or in just its blocks and with passing axons."""
    rng = np.random.default_rng([seed, 6])
    cable = log_uniform(rng, 5e3, 5e4)
    axon = replace(
        anatomy.axons(rng, 0),
        fork_spacing=log_uniform(rng, 50, 300),
        radius=rng.uniform(1, 1.8),
        brightness_spread=0.3,
        shaft_share=1.0,
        entering_share=0.3,
    )
    grow = _in_territories if seed % 2 else _in_a_tangle
    truth, brightness, shape = grow(axon, cable, rng)
    frame = Frame(shape, noise=0.05)
    if chance(rng, 0.4):
        blocks = np.unique(truth.points // _BLOCK_VOX, axis=0).astype(int)
        frame = replace(frame, coverage=Coverage.of(list(map(tuple, blocks)), _BLOCK_VOX))
        passing = [_passing_axon(truth, rng) for _ in range(rng.integers(3, 40))]
        levels = [np.full(len(axon), rng.lognormal(0, 0.4)) for axon in passing]
        truth, brightness = Forest.concatenate([truth, *passing]), np.hstack([brightness, *levels])
    is_inside = frame.to_faces(truth.points) >= 0
    truth = truth.select(is_inside)
    return Example(_as_traced(truth, brightness[is_inside], rng), frame, truth)


def _in_territories(
    axon: Anatomy, cable: float, rng: np.random.Generator
) -> tuple[Forest, np.ndarray, tuple[int, ...]]:
    """Return an arbor that avoids itself, its nodes' brightness and the volume's shape."""
    shape = (int(rng.uniform(10, 25) * cable**0.5),) * 3
    axon = replace(axon, arbors=1, cable_per_voxel=cable / np.prod(shape))
    grown = grow_arbors(axon, shape, 1.0, rng)
    return grown.forest, grown.brightness, shape


def _in_a_tangle(
    axon: Anatomy, cable: float, rng: np.random.Generator
) -> tuple[Forest, np.ndarray, tuple[int, ...]]:
    """Do the same for a compact arbor of random walks, whose branches may point any way."""
    side = int((cable / log_uniform(rng, 1e-4, 1.5e-3)) ** (1 / 3))
    fork_spacing = side * rng.uniform(0.1, 0.25)
    axon = replace(
        axon,
        cable_per_voxel=cable / side**3,
        curl=log_uniform(rng, 0.06, 0.25),
        fork_spacing=fork_spacing,
        branch_length=3 * fork_spacing,
        widest_fork=rng.uniform(2.2, 3),
        branch_change=rng.random() ** 2,
        companions=0.0,
        somas=1,  # which makes all the cable one tree
        soma_radius=1.5,
    )
    grown = grow_neurons(axon, (side,) * 3, 1.0, rng)
    tangle = Forest(grown.forest.points + side, grown.forest.parent, grown.forest.radii)
    return tangle, grown.brightness, (3 * side,) * 3


def _passing_axon(neuron: Forest, rng: np.random.Generator) -> Forest:
    """Draw an axon that comes from far away, and crosses the neuron or ends on it."""
    headings = unit(directions(rng) + 0.4 * smooth_noise(rng, (_PASSING_VOX, 3), 15.0))
    points = headings.cumsum(0)
    meeting = -1 if chance(rng, 0.3) else _PASSING_VOX // 2
    points += neuron.points[rng.integers(len(neuron))] + rng.normal(0, 1.2, 3) - points[meeting]
    radii = np.full(_PASSING_VOX, np.median(neuron.radii) * rng.lognormal(0, 0.15))
    return Forest(points, np.arange(_PASSING_VOX) - 1, radii, units="voxel")


def _as_traced(truth: Forest, brightness: np.ndarray, rng: np.random.Generator) -> Curves:
    """Return the centrelines of the truth, with gaps anywhere, and most often beside a fork."""
    paths = unbranched_paths(truth)
    rows = np.concatenate(paths)
    path = np.repeat(np.arange(len(paths)), list(map(len, paths)))
    points = truth.points[rows] + 0.25 * smooth_noise(rng, (len(rows), 3), 2.0)
    forks = truth.points[child_counts(truth.parent) > 1]
    at_fork = np.exp(-(KDTree(forks).query(points)[0] ** 2) / 8)
    values = np.column_stack(
        [
            (0.88 + 0.06 * smooth_noise(rng, (len(rows),), 3.0)).clip(max=1),  # field
            np.concatenate([gaussian_filter1d(truth.radii[own], 2.0) for own in paths]),  # radius
            0.5 * np.concatenate([gaussian_filter1d(brightness[own], 1.5) for own in paths]),
            0.01 + at_fork * rng.uniform(0, 0.9, len(paths))[path],  # the network's fork output
            0.97 - 0.3 * at_fork,  # and how well its direction agrees
        ]
    )
    curves = Curves(points, path, values)

    is_gap = rng.random(len(rows)) < 1 / log_uniform(rng, 120, 2000)
    is_gap[curves.ends[:, 0]] |= rng.random(len(paths)) < rng.uniform(0.05, 0.3)
    is_kept = np.ones(len(rows), bool)
    for row in np.flatnonzero(is_gap):
        is_kept[row : row + 1 + int(min(rng.exponential(4), 12))] = False
    return curves.keep(is_kept).without_single_nodes().resampled()
