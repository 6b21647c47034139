"""The two vectors, one for each side, from which the join model judges a join."""

from __future__ import annotations

import numpy as np

from gpurecon.assembly.features.context import context_inputs
from gpurecon.assembly.features.likeness import likeness_inputs
from gpurecon.assembly.features.node_inputs import LONGEST_ARM_NODES, flatten_inputs
from gpurecon.assembly.features.nodes import (
    BRIGHTNESS,
    CALIBRE,
    FACE_VOX,
    SPARSE_STEP,
    NodeFeatures,
)
from gpurecon.assembly.frame import isotropic
from gpurecon.assembly.join_graph import (
    BOTH_DIRECTIONS,
    CUT_END,
    FLANK,
    SIDE_KINDS,
    SOMA,
    TIP,
    JoinGraph,
)
from gpurecon.kernels.neighbours import query_tree
from gpurecon.structures.curves import dot, norm, unit

_SPANS = np.array([(0, 3), (1, 7), (3, 12), (6, 22), (0, 45)])  # nodes, for an arm's directions
_GAP_FRACTIONS = np.array([1, 2, 3, 4, 5]) / 6  # of the way from side to side
_AHEAD_VOX = np.array([3.0, 5.5])
_SHELLS_VOX = np.array([3.0, 7.0, 13.0])  # the outer radii of three shells around a join
_SAME_SITE_NODES = 3  # flanks this near one another are one site


def join_inputs(features: NodeFeatures, joins: JoinGraph) -> np.ndarray:
    """Return (m, 2, inputs) float32 values: each join as seen from each of its sides."""
    # Each side has two arms: its main one, and the opposite one, which is empty at a tip.
    arm_directions = joins.directions[..., None] * BOTH_DIRECTIONS  # (m, side, arm)
    arm_lengths = features.arm_lengths(joins.nodes[..., None], arm_directions)
    means = _arm_means(features, joins, arm_directions)  # (m, side, arm, window, channel)
    # Brightness counts relative to that of the two main arms, close to the join.
    brightness = means[:, :, 0, 1:3, BRIGHTNESS].mean((1, 2))[:, None].repeat(2, 1)
    means[..., BRIGHTNESS] -= brightness[..., None, None]
    return flatten_inputs(
        joins.nodes.shape,
        _placement(features, joins),
        joins.kinds[..., None] == np.array(SIDE_KINDS),
        np.log1p(arm_lengths.clip(max=LONGEST_ARM_NODES)),
        means,
        *_angles_and_offsets(_span_ends(features, joins, arm_directions)),
        _ridges_in_gap(features, joins, brightness),
        likeness_inputs(features, joins.nodes, arm_directions),
        _convergence(features, joins)[:, None].repeat(2, 1),
        context_inputs(features, joins.nodes, brightness),
    )


def site_labels(joins: JoinGraph) -> np.ndarray:
    """Return (m, 2) labels from 0, which are equal for sides at the same *site*.

    A site is one end, one soma, or one short stretch of flank. Joins that share a site compete with
    or support one another, so the model passes messages between them.
    """
    is_flank = joins.kinds == FLANK
    flank_nodes = np.unique(joins.nodes[is_flank])
    stretch = np.cumsum(np.diff(flank_nodes, prepend=0) > _SAME_SITE_NODES)
    arm = 2 * joins.nodes + (joins.directions > 0)
    site = np.where(joins.kinds == SOMA, joins.soma[:, None], arm)
    site[is_flank] = stretch[np.searchsorted(flank_nodes, joins.nodes[is_flank])]
    keys = len(SIDE_KINDS) * site + joins.kinds  # each kind is numbered by itself
    return np.unique(keys, return_inverse=True)[1].reshape(-1, 2)


def points_along_joins(
    features: NodeFeatures, joins: JoinGraph, rows: np.ndarray, fractions: np.ndarray
) -> np.ndarray:
    """Return the (..., 3) points at ``fractions`` of the way along the joins in ``rows``.

    The way is a cubic Hermite curve. It leaves an end along the end's heading, and a flank or a
    soma straight towards the other side.
    """
    chords = joins.points[:, ::-1] - joins.points
    headings = features.headings(joins.nodes, joins.directions) * joins.gaps[:, None, None]
    is_end = (joins.kinds == TIP) | (joins.kinds == CUT_END)
    departure = np.where(is_end[..., None], headings - chords, 0)[rows]  # from the straight line
    t = fractions[..., None]
    bulge = (1 - t) * departure[..., 0, :] + t * departure[..., 1, :]
    return joins.points[rows, 0] + t * chords[rows, 0] + t * (1 - t) * bulge


def _arm_means(features: NodeFeatures, joins: JoinGraph, arm_directions: np.ndarray) -> np.ndarray:
    """Return `NodeFeatures.arm_means`. A soma has its stem's first window, and its own radius."""
    means = features.arm_means(joins.nodes[..., None], arm_directions)
    is_soma = joins.kinds == SOMA
    means[is_soma] = means[is_soma, :1, :1]
    soma_radii = features.frame.somas.radii[joins.soma[joins.is_stem]]
    means[is_soma, ..., CALIBRE] = np.log(soma_radii[:, None, None])
    return means


def _placement(features: NodeFeatures, joins: JoinGraph) -> np.ndarray:
    """Return (m, 2, 9) values on the gap, and on where each side lies in the volume."""
    frame, nodes = features.frame, joins.nodes
    chords = isotropic(joins.points[:, ::-1] - joins.points, frame.depth)
    ahead = joins.points + 3 * features.headings(nodes, joins.directions)
    rows_apart = np.abs(nodes[:, 1:] - nodes[:, :1])
    centrelines = features.curves.curve[nodes]
    on_one_centreline = (centrelines[:, :1] == centrelines[:, 1:]) & (rows_apart != 0)
    columns = np.broadcast_arrays(
        np.log1p(norm(chords)),
        np.log1p(joins.gaps)[:, None],
        np.abs(unit(chords)[..., 0]),
        joins.in_one_zone[:, None],
        on_one_centreline,
        on_one_centreline * np.log1p(rows_apart),
        frame.to_faces(joins.points).clip(-1, FACE_VOX),
        frame.to_faces(ahead).clip(-3, FACE_VOX),
        np.log1p(features.clearance[nodes]),
    )
    return np.stack(columns, -1)


def _span_ends(features: NodeFeatures, joins: JoinGraph, arm_directions: np.ndarray) -> np.ndarray:
    """Return the near and far point of each of `_SPANS` on each arm, in true proportions.

    The shape is (m, side, arm, span, near or far, 3).
    """
    steps = arm_directions[..., None, None] * _SPANS
    nodes = features.curves.shifted(joins.nodes[..., None, None, None], steps)
    points = features.positions.take(nodes, 0).astype(np.float32)

    # A soma's main arm runs from its surface to its centre, and its opposite arm is empty.
    frame, stems = features.frame, np.flatnonzero(joins.is_stem)
    surface = isotropic(joins.points[stems, 1], frame.depth)[:, None, None]
    centre = isotropic(frame.somas.centres[joins.soma[stems]], frame.depth)[:, None, None]
    inward = centre - surface
    points[stems, 1, 0] = surface + unit(inward) * np.minimum(_SPANS, norm(inward))[..., None]
    points[stems, 1, 1] = surface
    return points


def _angles_and_offsets(span_ends: np.ndarray) -> list[np.ndarray]:
    """Describe how the four arms lie to one another, in arrays of shape (m, side, ..., span).

    Arms point away from the join, so the length of the sum of two unit arms is 0 if one continues
    the other. It is about the angle of the turn, in radians.
    """
    starts = span_ends[..., 0, :]  # (m, side, arm, span, 3)
    spans = span_ends[..., 1, :] - starts
    arms = unit(spans)
    arms_across = arms[:, ::-1]  # those of the other side
    main_arm, opposite_arm, main_arm_across = arms[:, :, 0], arms[:, :, 1], arms_across[:, :, 0]

    to_other_side = starts[:, ::-1, :1, :1] - starts
    along = dot(to_other_side, arms)
    aside = norm(to_other_side - along[..., None] * arms)
    chord = (starts[:, ::-1] - starts)[:, :, 0]
    common_axis = unit(main_arm_across - main_arm)
    sidestep = norm(chord - dot(chord, common_axis)[..., None] * common_axis)
    return [
        norm(spans) / np.diff(_SPANS)[:, 0],  # 1 for a straight arm of full length
        np.abs(arms[..., 0]),  # the tilt towards z
        norm(
            arms[:, :, :, None] + arms_across[:, :, None]
        ),  # the turn from each arm to each across
        norm(main_arm + opposite_arm),  # the bend of this side's own centreline
        norm(np.diff(arms, axis=3)),  # how an arm curves from span to span
        np.arcsinh(along / 3),  # how far the other side lies along each arm
        np.log1p(aside),  # and how far off its line
        norm(unit(chord) + main_arm),  # the turn into the gap
        np.log1p(sidestep),  # the offset between the two main arms
    ]


def _ridges_in_gap(features: NodeFeatures, joins: JoinGraph, brightness: np.ndarray) -> np.ndarray:
    """Describe the ridge nearest to five probes for each side, as (m, 2, probe, 7) values.

    Three probes lie on the side's half of the join, and two straight ahead of its main arm.
    """
    rows = np.arange(len(joins))[:, None]
    on_join = points_along_joins(features, joins, rows, _GAP_FRACTIONS)  # (m, 5, 3)
    chords = unit(np.diff(joins.points, axis=1)).repeat(len(_GAP_FRACTIONS), 1)
    headings = features.headings(joins.nodes, joins.directions)[:, :, None].repeat(2, 2)
    ahead = joins.points[:, :, None] + headings * _AHEAD_VOX[:, None]  # (m, side, 2, 3)
    probes = np.hstack([on_join, ahead.reshape(-1, 4, 3)])
    probe_directions = np.hstack([chords, headings.reshape(-1, 4, 3)])

    distance, nearest = query_tree(features.ridges.index, probes)
    channels = features.ridges.channels[nearest]
    channels[..., BRIGHTNESS] -= brightness[:, :1]
    agreement = np.abs(dot(features.ridges.tangents[nearest], probe_directions))
    values = np.dstack([channels, np.log1p(distance), agreement])
    probes_of_sides = [[0, 1, 2, 5, 6], [4, 3, 2, 7, 8]]  # the middle one, 2, serves both
    return values[:, probes_of_sides]


def _convergence(features: NodeFeatures, joins: JoinGraph) -> np.ndarray:
    """Return (m, 5) log counts of the cable in shells around a join, and of that which aims at it.

    Much cable that aims at one point is the mark of a soma that was not seen.
    """
    middles = joins.points.mean(1)
    distance, sparse_rows = features.sparse_index.nearest(middles, 64, _SHELLS_VOX[-1])
    is_found = np.isfinite(distance)
    join, node = np.nonzero(is_found)[0], SPARSE_STEP * sparse_rows[is_found]
    centres = isotropic(middles, features.frame.depth)
    outward = unit(features.positions.take(node, 0) - centres.take(join, 0))
    aim = np.square(np.square(dot(outward, features.tangents.take(node, 0)) ** 2))  # cosine⁸

    shells = len(_SHELLS_VOX)
    bins = shells * join + np.searchsorted(_SHELLS_VOX, distance[is_found])
    counts = np.bincount(bins, minlength=shells * len(joins)).reshape(-1, shells)
    aiming = np.bincount(bins, aim, minlength=shells * len(joins)).reshape(-1, shells)
    return np.log1p(np.hstack([counts, aiming[:, 1:]]))
