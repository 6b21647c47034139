"""The vector from which the join model judges one node."""

from __future__ import annotations

import numpy as np

from gpurecon.assembly.features.context import context_inputs
from gpurecon.assembly.features.nodes import BRIGHTNESS, CALIBRE, FACE_VOX, STRENGTH, NodeFeatures
from gpurecon.assembly.join_graph import BOTH_DIRECTIONS
from gpurecon.structures.curves import dot, unit

LONGEST_ARM_NODES = 200  # a longer arm counts as this long


def node_inputs(features: NodeFeatures, nodes: np.ndarray) -> np.ndarray:
    """Return (n, inputs) float32 values. Of each node's two arms, the shorter comes first."""
    is_lower_shorter = (
        features.arm_lengths(nodes, -np.ones_like(nodes)) == features.curves.to_ends[nodes]
    )
    directions = np.where(is_lower_shorter, -1, 1)[:, None] * BOTH_DIRECTIONS  # (n, arm)
    arm_lengths = features.arm_lengths(nodes[:, None], directions)
    means = features.arm_means(nodes[:, None], directions)  # (n, arm, window, channel)
    brightness = means[:, :, :2, BRIGHTNESS].mean((1, 2))
    means[..., BRIGHTNESS] -= brightness[:, None, None]

    node_and_ends = np.column_stack([nodes, nodes[:, None] + directions * arm_lengths])
    return flatten_inputs(
        nodes.shape,
        means,
        np.log1p(arm_lengths.clip(max=LONGEST_ARM_NODES)),
        np.abs(features.tangents[nodes, 0]),
        *_what_lies_beside(features, node_and_ends, brightness),
        context_inputs(features, nodes, brightness),
    )


def flatten_inputs(shape: tuple[int, ...], *parts: np.ndarray) -> np.ndarray:
    """Concatenate arrays that each begin with ``shape`` to one (*shape, inputs) float32 array."""
    return np.concatenate([part.reshape(*shape, -1) for part in parts], -1, dtype=np.float32)


def _what_lies_beside(
    features: NodeFeatures, nodes: np.ndarray, brightness: np.ndarray
) -> list[np.ndarray]:
    """Describe the nearest other centreline, face and soma, as seen from (n, 3) nodes.

    A spine or a double lies close beside a longer and brighter neurite.
    """
    curves, frame = features.curves, features.frame
    other, clearance = features.neighbour[nodes], features.clearance[nodes]
    to_other = unit(features.positions[other] - features.positions[nodes])
    return [
        np.log1p(clearance),
        (clearance / curves.radius[other].clip(0.5)).clip(max=4),
        np.abs(dot(features.tangents[nodes], features.tangents[other])),
        np.abs(to_other[..., 0]),
        np.log1p(curves.lengths[curves.curve[other]].clip(max=LONGEST_ARM_NODES)),
        np.log1p(curves.to_ends[other].clip(max=30)),
        features.channels[other, BRIGHTNESS] - brightness[:, None],
        frame.to_faces(curves.points[nodes]).clip(-1, FACE_VOX),
        features.to_somas[nodes],
        features.channels[other][..., [STRENGTH, CALIBRE]],
    ]
