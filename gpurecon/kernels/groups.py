"""Groups of unequal size as rectangular tensors, so that batched products can work on them."""

from __future__ import annotations

from dataclasses import dataclass

import torch


def group_sums(values: torch.Tensor, groups: torch.Tensor, count: int) -> torch.Tensor:
    """Sum the rows of ``values`` by group, in the same order on every run."""
    sums = values.new_zeros((count, *values.shape[1:]))
    if values.device.type == "cpu":
        return sums.index_add_(0, groups, values)
    # On a GPU, index_add_ adds in an arbitrary order. This sorts first, so rounding is repeatable.
    return sums.index_put_((groups,), values, accumulate=True)


def group_maxima(values: torch.Tensor, groups: torch.Tensor, count: int) -> torch.Tensor:
    """Return the largest of the (n,) ``values`` in each of ``count`` groups, and at least 0."""
    return values.new_zeros(count).scatter_reduce_(0, groups, values, "amax")


@dataclass(frozen=True)
class Packing:
    """Points in rows of one width. A row holds points of one group; a group may fill many rows.

    Attributes
    ----------
    point : (rows, width)
        The point in each slot. Spare slots repeat a point of their group.
    filled : (rows, width)
        False in spare slots.
    group : (rows,)
        The group of each row, in rising order.
    slot : (n,)
        Where each point lies in the flattened rows.
    sizes : (groups,)
        Points in each group.
    """

    point: torch.Tensor
    filled: torch.Tensor
    group: torch.Tensor
    slot: torch.Tensor
    sizes: torch.Tensor


def pack_groups(groups: torch.Tensor, count: int, width: int) -> Packing:
    """Pack n points into rows of ``width``, by their (n,) ``groups`` from 0 to ``count`` - 1."""
    order = groups.argsort(stable=True)
    sizes = group_sums(torch.ones_like(groups), groups, count)
    row_counts = (sizes + width - 1) // width
    first_row = row_counts.cumsum(0) - row_counts  # of each group
    first_point = sizes.cumsum(0) - sizes  # of each group, in `order`

    # From slots to points. A slot's rank is its number within its group.
    group = torch.repeat_interleave(row_counts)
    slots = torch.arange(len(group) * width, device=groups.device).reshape(-1, width)
    rank = slots - width * first_row[group, None]
    filled = rank < sizes[group, None]
    point = order[first_point[group, None] + rank * filled]  # a spare slot repeats rank 0

    # From points to slots: each is shifted by the spare slots of the groups before its own.
    slot = torch.empty_like(order)
    shift = (width * first_row - first_point)[groups[order]]
    slot[order] = torch.arange(len(order), device=groups.device) + shift
    return Packing(point, filled, group, slot, sizes)
