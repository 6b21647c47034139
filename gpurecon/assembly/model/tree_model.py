"""The tree model, which judges roots, flows and splits by whole subtrees.

The join model sees only the cable near a join. But whether a tree holds two neurons shows far from
the wrong join: two thick axons enter, brightness and calibre change, the flow turns back, or the
two parts cross each other again and again. This model sees those, and gives MIFT's costs.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from gpurecon.assembly.features.subtrees import MEASURES
from gpurecon.assembly.features.tree_inputs import TreeInputs
from gpurecon.assembly.flow_graph import ACROSS, HIGHER, INSIDE, LOWER
from gpurecon.assembly.model.layers import Standardise, perceptron
from gpurecon.io.atomic import PathLike
from gpurecon.network.checkpoint import read_tensors, write_tensors
from gpurecon.runtime.shipped import shipped_model

FORMAT = "gpurecon tree model"
FORMAT_VERSION = 1
_VERTICES_AT_ONCE = 4096  # keeps the layers' values in the processor's cache
_WIDTH = 40  # of the embedding of a subtree


class TreeCosts(NamedTuple):
    """Costs in log-odds, as arrays or tensors, for a graph with e ends and m joins.

    Attributes
    ----------
    root : (e,)
        Of a tree starting at an end.
    stem : (e,)
        Of its hanging from a soma there, besides the negative of the stem's score.
    inlet : (2m, 2)
        Of a signal crossing from a side, when it comes from lower or from higher rows.
    cut : (m,)
        Of cutting a join, besides its score.
    hub : (m,)
        Of a tree starting at a join, as at a soma that was not seen.
    """

    root: Any
    stem: Any
    inlet: Any
    cut: Any
    hub: Any


class TreeLayers(nn.Module):
    """From `TreeInputs`, as tensors, to `TreeCosts`.

    Each subtree is embedded as a vector. Reversing a centreline, or swapping the sides of a join,
    changes no cost.
    """

    def __init__(self, scales: int, of_scale: int, contacts: int, end: int, side: int) -> None:
        super().__init__()
        self.sizes = scales, of_scale, contacts, end, side
        self.subtree_scale = Standardise(scales * of_scale + contacts)
        self.end_scale = Standardise(end)
        self.side_scale = Standardise(side)
        self.subtree = perceptron(scales * of_scale + contacts, 64, _WIDTH)
        self.at_end = perceptron(_WIDTH + end, 48, 32, 2)
        self.side = perceptron(2 * _WIDTH + side + 2 * scales * MEASURES, 64, _WIDTH)
        self.at_inlet = perceptron(3 * _WIDTH + 2, 32, 1)
        self.at_join = perceptron(2 * _WIDTH, 48, 32, 2)

    def forward(self, inputs: Sequence[torch.Tensor]) -> TreeCosts:
        subtrees, contacts, ends, sides, inlets = inputs
        described = self.subtree_scale(torch.cat([subtrees.flatten(2), contacts], -1))
        end_count = len(ends)

        inward = self.subtree(described[:end_count, INSIDE])
        root, stem = self.at_end(torch.cat([inward, self.end_scale(ends)], -1)).unbind(-1)

        embedded = self.subtree(described[end_count:])  # (2m, slot, width)
        along = embedded[:, [LOWER, HIGHER]]
        side_inputs = [along.sum(1), embedded[:, ACROSS], self.side_scale(sides)]
        side = self.side(torch.cat([*side_inputs, _mismatches(subtrees[end_count:])], -1))
        # Each inlet is judged by its own arm, the opposite arm and the side: (2m, 2, width) each.
        arms = [along, along.flip(1), side[:, None].expand_as(along)]
        own_costs = torch.stack([inlets, inlets.flip(1)], -1)
        inlet = self.at_inlet(torch.cat([*arms, own_costs], -1))[..., 0]

        # A join's costs are the sum over both orders of its two sides.
        pairs = side.view(-1, 2, _WIDTH)
        cut, hub = self.at_join(torch.cat([pairs, pairs.flip(1)], -1)).sum(1).unbind(-1)
        return TreeCosts(root, stem, inlet, cut, hub)


class TreeModel(nn.Module):
    """An ensemble of `TreeLayers`, whose costs are averaged. It runs on the CPU, as MIFT does."""

    def __init__(self, members: Sequence[TreeLayers]) -> None:
        super().__init__()
        self.members: Any = nn.ModuleList(members)

    @torch.no_grad()
    def predict(self, inputs: TreeInputs) -> TreeCosts:
        """Return the costs as float64 arrays.

        An input has a row for each end, or two rows for each join, which are its sides. An input of
        all vertices has the ends' rows first, and then the sides'.
        """
        subtrees, contacts, ends, sides, inlets = map(torch.from_numpy, inputs)
        chunk_count = 1 + len(subtrees) // _VERTICES_AT_ONCE

        def split_ends(values: torch.Tensor) -> tuple[torch.Tensor, ...]:
            return values[: len(ends)].tensor_split(chunk_count)

        def split_sides(values: torch.Tensor) -> list[torch.Tensor]:
            first_side = len(values) - len(sides)  # 0 for an input that has no rows for ends
            by_join = values[first_side:].unflatten(0, (len(sides) // 2, 2))
            return [chunk.flatten(0, 1) for chunk in by_join.tensor_split(chunk_count)]

        def split_vertices(values: torch.Tensor) -> Iterator[torch.Tensor]:
            return map(torch.cat, zip(split_ends(values), split_sides(values), strict=True))

        # Each end and each join is judged by itself, so a chunk is some ends and some joins.
        columns = (
            split_vertices(subtrees),
            split_vertices(contacts),
            split_ends(ends),
            split_sides(sides),
            split_sides(inlets),
        )
        of_chunks = [self._mean_costs(chunk) for chunk in zip(*columns, strict=True)]
        return TreeCosts(*map(np.concatenate, zip(*of_chunks, strict=True)))

    def _mean_costs(self, inputs: Sequence[torch.Tensor]) -> TreeCosts:
        of_members = zip(*(member(inputs) for member in self.members), strict=True)
        return TreeCosts(*(torch.stack(costs).mean(0).double().numpy() for costs in of_members))

    def save(self, path: PathLike) -> None:
        weights = [{k: v.half() for k, v in m.state_dict().items()} for m in self.members]
        write_tensors(path, FORMAT, FORMAT_VERSION, sizes=self.members[0].sizes, weights=weights)

    @classmethod
    def load(cls, path: PathLike) -> TreeModel:
        content = read_tensors(path, FORMAT, FORMAT_VERSION)
        with torch.device("meta"):
            model = cls([TreeLayers(*content["sizes"]) for _ in content["weights"]])
        for member, weights in zip(model.members, content["weights"], strict=True):
            member.load_state_dict(weights, assign=True)
        return model.float().eval()


@lru_cache(maxsize=2)
def shipped_tree_model(is_plane: bool) -> TreeModel:
    """Load the shipped model. Planes have their own, as every overlap is a contact there."""
    return TreeModel.load(shipped_model("plane_trees.pt" if is_plane else "trees.pt"))


def _mismatches(subtrees: torch.Tensor) -> torch.Tensor:
    """Compare the two parts that each join connects, given the (2m, slot, scale, inputs) subtrees.

    Returns for each side the differences of the means at each scale, with their sign and without.
    The square root spreads the small differences, which tell most.
    """
    beyond = subtrees[:, ACROSS, :, :MEASURES]
    behind = beyond.unflatten(0, (-1, 2)).flip(1).flatten(0, 1)
    difference = (beyond - behind).flatten(1)
    return torch.cat([2 * difference, 4 * difference.abs().sqrt() - 2], -1)
