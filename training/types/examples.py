"""Generated neurons as a tracer would give them: cropped, broken, misjoined and among other cable.

No image is rendered, so the tracer's faults are imitated. Their ranges were set by eye.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from gpurecon.assembly.types.outline import STEP_VOX, outline_of
from gpurecon.graphs.traversal import component_labels, orient, parent_edges, sum_to_root
from gpurecon.scenes.draws import chance, directions, log_uniform
from gpurecon.scenes.neurons.typed_cells import passing_axon, terminal_arbor, typed_cell
from gpurecon.structures.curves import dot, unit
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import AXON_TYPE, SOMA_TYPE

_WIDEST_VIEW_VOX = 4000  # from the middle; bounds the work
_TOUCH_VOX = (5.0, 9.0)  # a tracer may confuse neurites that come this near


def traced_scene(seed: int) -> Forest:
    """Return the outline of a generated tracing, in working voxels and with its true types."""
    rng = np.random.default_rng(seed)
    voxel_um = log_uniform(rng, 0.2, 1.0) if chance(rng, 0.65) else log_uniform(rng, 0.8, 1.8)
    half_sides = np.full(3, float(_WIDEST_VIEW_VOX))
    if chance(rng, 0.55):
        half_sides = log_uniform(rng, 90, 1000) * np.array([log_uniform(rng, 0.15, 1), 1, 1])

    forest = _specimen(rng, voxel_um, half_sides)
    middle = half_sides * rng.uniform(-0.6, 0.6, 3) * (half_sides < _WIDEST_VIEW_VOX)
    forest = forest.select((np.abs(forest.points - middle) < half_sides).all(1))
    if len(forest) < 2:
        return Forest.empty()
    jitter = rng.normal(0, rng.uniform(0, 2) * chance(rng, 0.4), forest.points.shape)
    forest = replace(forest, points=forest.points + jitter)
    if chance(rng, 0.1):  # a projection
        forest = replace(forest, points=forest.points * (0, 1, 1))
    forest = _with_measured_radii(_with_twigs(forest, rng), rng)
    forest = _with_wrong_joins(_with_breaks(forest, rng), rng)
    return outline_of(forest, 1.0)[0]


def _specimen(rng: np.random.Generator, voxel_um: float, half_sides: np.ndarray) -> Forest:
    """Grow cells and passing axons around the origin, in voxels. There may be no soma in view."""
    step, view = STEP_VOX * voxel_um, half_sides * voxel_um
    near = np.minimum(view, 400)  # where other cells' cable is put
    is_crop = half_sides[1] < _WIDEST_VIEW_VOX
    only_axons = is_crop and chance(rng, 0.2)
    places = []
    if not only_axons:
        is_soma_outside = is_crop and chance(rng, 0.12)
        places = [directions(rng) * (near[1] + rng.uniform(20, 150)) * is_soma_outside]
        places += [rng.uniform(-1.5, 1.5, 3) * near for _ in range(chance(rng, 0.15))]
    # A slice is cut along the apical dendrites, so that they lie in its plane.
    is_slice = is_crop and chance(rng, 0.7)
    turn = Rotation.from_rotvec(rng.normal(0, 0.1, 3)) if is_slice else Rotation.random(None, rng)
    parts = []
    for place in places:
        cell = typed_cell(rng, step, 1.6 * view[1] + np.abs(place).max())
        parts.append(replace(cell, points=turn.apply(cell.points) + place))

    tip_radius = np.quantile(parts[0].radii, 0.2) if parts else voxel_um * log_uniform(rng, 0.5, 2)
    axon_radius = tip_radius * rng.uniform(0.5, 1.1)
    for _ in range(int(log_uniform(rng, 2, 30)) * (only_axons or chance(rng, 0.4))):
        axon = passing_axon(rng, step, near[1] * log_uniform(rng, 0.3, 4))
        points = axon.points - axon.points.mean(0) + rng.uniform(-1, 1, 3) * near
        radii = np.full(len(axon), axon_radius * rng.lognormal(0, 0.25))
        if only_axons and chance(rng, 0.3):  # a terminal arbor on a thick stalk, as flies have
            path = sum_to_root(axon.parent, axon.edge_lengths())
            radii *= 1 + rng.uniform(0, 1.8) * (1 - path / path.max())
        parts.append(replace(axon, points=points, radii=radii))
    if only_axons and chance(rng, 0.35):  # one labelled axon, of which the view holds the end
        arbor = terminal_arbor(rng, step, view[1] * rng.uniform(0.8, 2.5))
        radii = arbor.radii * voxel_um * log_uniform(rng, 0.8, 2.2)
        parts = [replace(arbor, points=arbor.points - arbor.points.mean(0), radii=radii)]
    forest = Forest.concatenate(parts)
    return replace(forest, points=forest.points / voxel_um, radii=forest.radii / voxel_um)


def _with_twigs(forest: Forest, rng: np.random.Generator) -> Forest:
    """Add the short twigs that a tracer makes of spines, and more seldom of boutons."""
    on_dendrites = log_uniform(rng, 0.01, 0.3) * chance(rng, 0.4)
    anywhere = log_uniform(rng, 0.002, 0.03) * chance(rng, 0.5)
    probability = anywhere + on_dendrites * (forest.types != AXON_TYPE)
    feet = np.flatnonzero((rng.random(len(forest)) < probability) & (forest.types != SOMA_TYPE))
    lengths = forest.radii[feet] + rng.uniform(4, 11, len(feet))
    return Forest(
        np.vstack(
            [forest.points, forest.points[feet] + lengths[:, None] * directions(rng, len(feet))]
        ),
        np.append(forest.parent, feet),
        np.append(forest.radii, np.minimum(forest.radii[feet], np.median(forest.radii))),
        np.append(forest.types, forest.types[feet]),
    )


def _with_measured_radii(forest: Forest, rng: np.random.Generator) -> Forest:
    """Blur the radii and add errors. In some images they say nothing, or a soma's is wrong."""
    count, blur = len(forest), log_uniform(rng, 0.4, 1.8)
    true_radii = forest.radii if chance(rng, 0.62) else np.full(count, rng.uniform(0, 0.8))
    # One error for each run of rows, which mostly follow a neurite, and one for each node.
    errors = rng.normal(0, log_uniform(rng, 0.02, 0.25), count)[
        (rng.random(count) < 0.07).cumsum() - 1
    ]
    errors += rng.normal(0, log_uniform(rng, 0.02, 0.25), count)
    radii = np.hypot(true_radii, blur) * np.exp(errors)
    soma_error = rng.lognormal(0, 0.18) if chance(rng, 0.9) else log_uniform(rng, 0.3, 1)
    return replace(
        forest, radii=np.where(forest.types == SOMA_TYPE, forest.radii * soma_error, radii)
    )


def _with_breaks(forest: Forest, rng: np.random.Generator) -> Forest:
    """Break some edges, more often at forks and somas, and lose some of the cable there."""
    if chance(rng, 0.15):
        return forest
    count, parent = len(forest), forest.parent
    rate = STEP_VOX / log_uniform(rng, 200, 10_000)
    is_branch_start = parent != np.arange(count) - 1
    is_stem = forest.types[parent] == SOMA_TYPE
    probability = rate * (1 + 6 * is_branch_start) + is_stem * rng.uniform(0, 0.3) * chance(
        rng, 0.4
    )
    is_cut = (rng.random(count) < probability) & (parent >= 0)
    # A gap is one edge less a random part of it, or several edges.
    narrowing = (is_cut & ~is_stem) * rng.uniform(0, 0.8, count)
    points = forest.points + narrowing[:, None] * (forest.points[parent] - forest.points)
    is_lost = is_cut & (rng.random(count) < 0.3)
    goes_on = rng.random(count) < rng.uniform(0.2, 0.8)
    for _ in range(8):
        is_lost |= is_lost[parent] & (parent >= 0) & goes_on
    is_lost |= (forest.types == SOMA_TYPE) & chance(rng, 0.02)
    return replace(forest, points=points, parent=np.where(is_cut, -1, parent)).select(~is_lost)


def _with_wrong_joins(forest: Forest, rng: np.random.Generator) -> Forest:
    """Go wrong where neurites touch, and root the trees at their somas.

    A neurite is cut there or some way before. What lies beyond the cut then hangs from the other
    neurite, and so is entered from its side or its end, or else it stays loose. The stretch that
    the two share may be traced only once, which leaves a gap before the cut.
    """
    count, parent = len(forest), forest.parent.copy()
    above = np.append(parent, -1)  # the last row serves the parent -1
    wrong = _confused_pairs(forest, rng)
    cut, steps_back = wrong[:, 0], rng.integers(0, 12, len(wrong)) * (rng.random(len(wrong)) < 0.4)
    for step in range(steps_back.max(initial=0)):
        goes_back = (step < steps_back) & (parent[cut] >= 0) & (above[above[cut]] >= 0)
        cut = np.where(goes_back, parent[cut], cut)
    parent[cut] = -1
    is_hung = rng.random(len(wrong)) < rng.uniform(0.4, 1)

    edges = np.vstack([parent_edges(parent), wrong[is_hung]])
    is_lost, before = np.zeros(count + 1, bool), cut[rng.random(len(cut)) < 0.4]
    for _ in range(3):
        before = above[before]
        is_lost[before] = True
        before = before[rng.random(len(before)) < 0.5]
    is_lost = is_lost[:-1] & (forest.types != SOMA_TYPE)
    edges = edges[~is_lost[edges].any(1)]
    somas = np.flatnonzero(forest.types == SOMA_TYPE)
    tree = component_labels(count, edges)
    first_nodes = np.unique(tree, return_index=True)[1]
    roots = np.append(somas, first_nodes[~np.isin(tree[first_nodes], tree[somas])])
    return replace(forest, parent=orient(count, edges, roots)[0]).select(~is_lost)


def _confused_pairs(forest: Forest, rng: np.random.Generator) -> np.ndarray:
    """Draw (m, 2) nodes of neurites that touch."""
    parent = forest.parent
    reach = rng.uniform(*_TOUCH_VOX)
    touching = KDTree(forest.points).query_pairs(reach, output_type="ndarray")
    touching = touching[(forest.types[touching] != SOMA_TYPE).all(1)]
    # Nodes that are two edges apart at most are near because they are of one neurite or fork.
    above = np.append(parent, -1)  # the last row serves the parent -1
    kin = np.stack([touching, above[touching], above[above[touching]]], axis=2)  # (m, 2, 3)
    touching = touching[~(kin[:, 0, :, None] == kin[:, 1, None]).any((1, 2))]
    # Neurites that run side by side are confused far more often than those that cross steeply.
    headings = unit(forest.points - forest.points[parent])
    alignment = dot(headings[touching[:, 0]], headings[touching[:, 1]]) ** 4
    share = log_uniform(rng, 0.04, 0.6) * chance(rng, 0.8) * (0.1 + alignment)
    return rng.permuted(touching[rng.random(len(touching)) < share], axis=1)
