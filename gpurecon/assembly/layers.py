"""The layers of the join model: one small network for nodes, and one for joins."""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import nn

_WIDTH, _MESSAGE, _ROUNDS = 80, 24, 2
_FARTHEST_DEVIATIONS = 6  # an input further from what training saw counts as this far


class _Standardised(nn.Module):
    mean: torch.Tensor
    deviation: torch.Tensor

    def __init__(self, count: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(count))
        self.register_buffer("deviation", torch.ones(count))

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        limit = _FARTHEST_DEVIATIONS
        return ((features - self.mean) / self.deviation).clamp(-limit, limit)


def _layers(*widths: int) -> nn.Sequential:
    pairs = pairwise(widths)
    return nn.Sequential(*[layer for pair in pairs for layer in (nn.Linear(*pair), nn.SiLU())][:-1])


class JoinLayers(nn.Module):
    """From the features of nodes and candidates to logits.

    Each side of a candidate hears the strongest of the others at its site. After two rounds, one
    way through a crossing knows how well the remaining two arms fit.
    """

    def __init__(self, node_inputs: int, join_inputs: int) -> None:
        super().__init__()
        self.inputs = node_inputs, join_inputs
        self.node_scale, self.join_scale = _Standardised(node_inputs), _Standardised(join_inputs)
        self.node_layers = _layers(node_inputs, 64, 32, 3)
        self.side = _layers(join_inputs, 96)
        self.pair = _layers(2 * 96, 128, _WIDTH)
        self.messages = nn.ModuleList(_layers(_WIDTH, _MESSAGE) for _ in range(_ROUNDS))
        self.updates = nn.ModuleList(
            _layers(2 * (_WIDTH + _MESSAGE), _WIDTH, _WIDTH) for _ in range(_ROUNDS)
        )
        self.head = _layers(_WIDTH, 32, 5)

    def node_logits(self, features: torch.Tensor) -> torch.Tensor:
        """(n, 3) that a node is on a neurite and no double, and that two neurites share it.

        The third is for an end that is joined to nothing: that it is a root, and no tip.
        """
        return self.node_layers(self.node_scale(features))

    def embed(self, features: torch.Tensor) -> torch.Tensor:
        return self.pair(_with_other_side(nn.functional.silu(self.side(self.join_scale(features)))))

    def join_logits(self, states: torch.Tensor, sites: torch.Tensor) -> torch.Tensor:
        """(m, 7) in the order of `JoinOdds`, from what `embed` gave."""
        for message, update in zip(self.messages, self.updates, strict=True):
            heard = _strongest_other(message(states).flatten(0, 1), sites.flatten())
            states = states + update(
                _with_other_side(torch.cat([states, heard.view(-1, 2, _MESSAGE)], -1))
            )
        sides = self.head(states)
        return torch.cat(
            [sides[..., :2].sum(1), sides[..., 2:4].flatten(1), sides[..., 4:].sum(1)], 1
        )


def _with_other_side(sides: torch.Tensor) -> torch.Tensor:
    return torch.cat([sides, sides.flip(1)], -1)


def _strongest_other(messages: torch.Tensor, sites: torch.Tensor) -> torch.Tensor:
    """For each row, the greatest message of the other rows of its site, and at least 0.

    A maximum, unlike a sum, does not depend on the order in which a device works.
    """
    index = sites[:, None].expand_as(messages)

    def greatest(values: torch.Tensor) -> torch.Tensor:
        return (
            torch.zeros_like(values).scatter_reduce(0, index, values, "amax").index_select(0, sites)
        )

    top = greatest(messages)
    is_top = messages == top
    return torch.where(is_top, greatest(messages.masked_fill(is_top, 0)), top)
