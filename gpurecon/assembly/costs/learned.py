"""From the join model's outputs to the scores and flow costs of the solvers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from gpurecon.assembly.costs.paper import paper_flow_costs
from gpurecon.assembly.features.nodes import NodeFeatures
from gpurecon.assembly.join_graph import FLANK, NO_INLET, TIP, JoinGraph

# All of these are fitted.
_INDIRECT_ALLOWANCE = 3.0  # log-odds: how far being of one neuron may make up for not meeting here
_LEAST_INLET_PROBABILITY = 0.1  # real twigs point backward more often than generated ones
_FLOW_SCALE = 0.75  # the default `flow_weight` multiplies this by 2
_PAPER_FLOW_WEIGHT = 0.5  # at a fork; the paper's flow then decides where the model is unsure
_LEAST_HUB_COST = -1.0  # log-odds; a lower one would pay for cutting a tree to root it twice


def learned_scores(joins: JoinGraph, features: NodeFeatures) -> JoinGraph:
    """Fill the solver's columns of joins that have the join model's."""
    inlet_probability = softmax(joins.inlet_logits, axis=1) + 1e-9
    of_arms = inlet_probability[:, :NO_INLET]  # (m, 4)
    of_hub = inlet_probability[:, NO_INLET]

    # A join that looks like a hub has no direction, so its probability counts for every arm.
    by_arm = -np.log(of_arms + of_hub[:, None] + _LEAST_INLET_PROBABILITY).reshape(-1, 2, 2)
    # The model's arms are the main and the opposite one. MIFT's are directions 1 and -1.
    flow_costs = np.where(joins.directions[..., None] > 0, by_arm, by_arm[..., ::-1])
    is_fork = (joins.kinds == (TIP, FLANK)).all(1)
    flow_costs[is_fork] += _PAPER_FLOW_WEIGHT * paper_flow_costs(features, joins.nodes[is_fork])
    flow_costs -= flow_costs.min((1, 2), keepdims=True)  # the best inlet is free

    hub_cost = np.maximum(np.log(of_arms.sum(1) / of_hub), _LEAST_HUB_COST)
    return replace(
        joins,
        score=np.minimum(joins.same_log_odds, joins.direct_log_odds + _INDIRECT_ALLOWANCE),
        priority=joins.direct_log_odds,
        flow_costs=_FLOW_SCALE * flow_costs,
        hub_cost=_FLOW_SCALE * hub_cost,
    )
