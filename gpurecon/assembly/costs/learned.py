"""From the join model's outputs to the solvers' columns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import log_softmax, logsumexp

from gpurecon.assembly.join_graph import NO_INLET, JoinGraph

_INDIRECT_ALLOWANCE = 3.0  # log-odds: how far being of one neuron may make up for not meeting here


def learned_scores(joins: JoinGraph) -> JoinGraph:
    """Fill the solver's columns of joins that have the join model's."""
    if not len(joins):
        return joins
    log_probability = log_softmax(joins.inlet_logits, axis=1)
    of_arms, of_hub = log_probability[:, :NO_INLET], log_probability[:, NO_INLET]

    # The model's arms are the main and the opposite one. MIFT's are directions 1 and -1.
    by_arm = (of_arms.max(1, keepdims=True) - of_arms).reshape(-1, 2, 2)  # the best inlet is free
    return replace(
        joins,
        score=np.minimum(joins.same_log_odds, joins.direct_log_odds + _INDIRECT_ALLOWANCE),
        priority=joins.direct_log_odds,
        flow_costs=np.where(joins.directions[..., None] > 0, by_arm, by_arm[..., ::-1]),
        hub_cost=logsumexp(of_arms, axis=1) - of_hub,
    )
