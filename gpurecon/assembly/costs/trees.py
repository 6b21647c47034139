"""From the tree model's outputs to MIFT's costs.

Six fitted constants stand between the two models and the solver: four here, `flow`'s least
probability of a join, and `learned`'s allowance. The tree model's card says what each is worth.
"""

from __future__ import annotations

import numpy as np

from gpurecon.assembly.features.cable import CableFeatures
from gpurecon.assembly.features.subtrees import LOG_LENGTH
from gpurecon.assembly.features.tree_inputs import (
    LEAVES_VOLUME,
    LOG_FORK_RATE,
    SHARE_ON_SOMAS,
    tree_inputs,
)
from gpurecon.assembly.flow_graph import FlowGraph
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.model.tree_model import TreeCosts, shipped_tree_model
from gpurecon.assembly.settings import AssemblySettings

# In a large arbor, one wrong crossing reverses hundreds of forks. So beyond this much cable its
# forks share a fixed total weight, and its odds of starting inside the volume fall by a power of
# its size.
_LARGE_ARBOR_VOX = 2500.0
_LARGE_ARBOR_POWER = 3.0
_SECOND_ROOT_COST = 3.0  # log-odds, of any root but a soma where all the cable hangs from somas
# Real bushy arbors are less tidy than generated ones, so a join there that looks doubtful is right
# more often than the model has learned. A cut costs one log-odds more where there is a fork every
# so many voxels, and in proportion at other rates.
_BUSHY_FORK_SPACING_VOX = 30.0


def tree_costs(
    graph: FlowGraph, cable: CableFeatures, frame: Frame, settings: AssemblySettings
) -> TreeCosts:
    """Run the tree model on a graph, and return its costs with the fitted corrections."""
    inputs = tree_inputs(graph, cable, frame)
    costs = shipped_tree_model(frame.is_plane).predict(inputs)

    # The cable around each vertex, faded with its distance at the largest of the subtrees' scales.
    arbor_vox = np.expm1(inputs.subtrees[:, :, -1, LOG_LENGTH]).sum(1)
    size = np.maximum(arbor_vox / _LARGE_ARBOR_VOX, 1)
    size_cost = _LARGE_ARBOR_POWER * np.log(size)
    size_cost_at_ends, size_cost_at_sides = np.split(size_cost, [graph.end_count])
    is_inside = 1 - inputs.ends[:, LEAVES_VOLUME]
    # Squared, so that one soma in a mesh of passing axons changes little.
    soma_cost_at_ends = _SECOND_ROOT_COST * inputs.ends[:, SHARE_ON_SOMAS] ** 2
    soma_cost_at_sides = _SECOND_ROOT_COST * inputs.sides[:, SHARE_ON_SOMAS] ** 2

    log_fork_rate = inputs.sides[:, LOG_FORK_RATE].reshape(-1, 2).mean(1)  # around each join

    # The model was trained at the default `flow_weight`. It scales what a worse inlet costs extra.
    flow_weight = settings.flow_weight / AssemblySettings().flow_weight / size[graph.end_count :]
    best_inlet = costs.inlet.reshape(-1, 4).min(1).repeat(2)[:, None]
    return costs._replace(
        root=costs.root + is_inside * size_cost_at_ends + soma_cost_at_ends,
        inlet=best_inlet + flow_weight[:, None] * (costs.inlet - best_inlet),
        cut=costs.cut + _BUSHY_FORK_SPACING_VOX * np.exp(log_fork_rate),
        hub=costs.hub + (size_cost_at_sides + soma_cost_at_sides)[1::2],
    )
