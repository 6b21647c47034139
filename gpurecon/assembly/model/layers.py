"""The layers of the join model: one small network for nodes, and one for joins.

The attributes' names are the keys of stored weights, so they cannot change.
"""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import nn

# The columns of `JoinLayers.node_logits`, in the order of `NodeProbabilities`.
NEURITE, SHARED, ROOT = range(3)
# The columns of `JoinLayers.join_logits`, which `JoinGraph` describes.
DIRECT, SAME, INLETS = 0, 1, slice(2, 7)

_STATE_WIDTH = 80
_MESSAGE_WIDTH = 24
_ROUNDS = 2
_FARTHEST_DEVIATIONS = 6  # an input further from what training saw counts as this far


class JoinLayers(nn.Module):
    """From the inputs of nodes and joins to logits.

    Each side of a join has a state. In each round of message passing, it is updated from the other
    joins at its site, and from the other side of its own join. After two rounds, the score of one
    way through a crossing depends on how well the remaining two arms fit.
    """

    def __init__(self, node_inputs: int, join_inputs: int) -> None:
        super().__init__()
        self.inputs = node_inputs, join_inputs
        self.node_scale = Standardise(node_inputs)
        self.join_scale = Standardise(join_inputs)
        self.node_layers = perceptron(node_inputs, 64, 32, 3)
        self.side = perceptron(join_inputs, 96)
        self.pair = perceptron(2 * 96, 128, _STATE_WIDTH)
        self.messages = nn.ModuleList(
            perceptron(_STATE_WIDTH, _MESSAGE_WIDTH) for _ in range(_ROUNDS)
        )
        self.updates = nn.ModuleList(
            perceptron(2 * (_STATE_WIDTH + _MESSAGE_WIDTH), _STATE_WIDTH, _STATE_WIDTH)
            for _ in range(_ROUNDS)
        )
        self.head = perceptron(_STATE_WIDTH, 32, 5)

    def node_logits(self, inputs: torch.Tensor) -> torch.Tensor:
        """Map (n, inputs) to (n, 3) logits."""
        return self.node_layers(self.node_scale(inputs))

    def embed(self, inputs: torch.Tensor) -> torch.Tensor:
        """Map (m, 2, inputs) to the sides' first states. Each join is done by itself."""
        sides = nn.functional.silu(self.side(self.join_scale(inputs)))
        return self.pair(_with_other_side(sides))

    def join_logits(self, states: torch.Tensor, sites: torch.Tensor) -> torch.Tensor:
        """Pass messages among the (m, 2, width) states of `embed`, and return (m, 7) logits."""
        for message, update in zip(self.messages, self.updates, strict=True):
            received = _greatest_of_others(message(states).flatten(0, 1), sites.flatten())
            received = received.view(-1, 2, _MESSAGE_WIDTH)
            states = states + update(_with_other_side(torch.cat([states, received], -1)))
        # What concerns the whole join is summed over its sides, so their order does not matter.
        direct_and_same, arm_inlets, no_inlet = self.head(states).split([2, 2, 1], -1)
        return torch.cat([direct_and_same.sum(1), arm_inlets.flatten(1), no_inlet.sum(1)], 1)


class Standardise(nn.Module):
    """Scales each input by the mean and deviation that it had in training."""

    mean: torch.Tensor
    deviation: torch.Tensor

    def __init__(self, count: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(count))
        self.register_buffer("deviation", torch.ones(count))

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        limit = _FARTHEST_DEVIATIONS
        return (inputs - self.mean).div_(self.deviation).clamp_(-limit, limit)


def perceptron(*widths: int) -> nn.Sequential:
    """Return linear layers of these widths, with an activation between each two."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.SiLU()]
    return nn.Sequential(*layers[:-1])


def _with_other_side(sides: torch.Tensor) -> torch.Tensor:
    """Append to each side's values those of the other: (m, 2, w) becomes (m, 2, 2w)."""
    return torch.cat([sides, sides.flip(1)], -1)


def _greatest_of_others(messages: torch.Tensor, sites: torch.Tensor) -> torch.Tensor:
    """Return for each row the greatest message of the other rows of its site, and at least 0.

    A maximum, unlike a sum, does not depend on the order in which a device works.
    """
    index = sites[:, None].expand_as(messages)

    def greatest_at_site(values: torch.Tensor) -> torch.Tensor:
        of_sites = torch.zeros_like(values).scatter_reduce(0, index, values, "amax")
        return of_sites.index_select(0, sites)

    greatest = greatest_at_site(messages)
    is_own = messages == greatest
    second_greatest = greatest_at_site(messages.masked_fill(is_own, 0))
    return torch.where(is_own, second_greatest, greatest)
