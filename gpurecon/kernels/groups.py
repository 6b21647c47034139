"""Groups of unequal size as rectangular tensors, so that batched products can work on them."""

from __future__ import annotations

from dataclasses import dataclass

import torch


def group_sums(values: torch.Tensor, groups: torch.Tensor, count: int) -> torch.Tensor:
    """Sum the rows of ``values`` by group, in the same order on every run."""
    sums = values.new_zeros((count, *values.shape[1:]))
    if values.device.type == "cpu":
        return sums.index_add_(0, groups, values)
    return sums.index_put_((groups,), values, accumulate=True)  # sorts, where index_add_ races


def group_maxima(values: torch.Tensor, groups: torch.Tensor, count: int) -> torch.Tensor:
    """The largest of the (n,) ``values`` in each group, and at least 0."""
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
    """Pack points by their (n,) ``groups``, which count from 0 up to ``count``."""
    order = groups.argsort(stable=True)
    sizes = group_sums(torch.ones_like(groups), groups, count)
    rows = (sizes + width - 1) // width
    first_row, first_point = rows.cumsum(0) - rows, sizes.cumsum(0) - sizes
    group = torch.repeat_interleave(rows)
    slots = torch.arange(len(group) * width, device=groups.device).reshape(-1, width)
    rank = slots - width * first_row[group, None]
    filled = rank < sizes[group, None]
    point = order[first_point[group, None] + rank * filled]
    slot = torch.empty_like(order)
    shift = (width * first_row - first_point)[groups[order]]
    slot[order] = torch.arange(len(order), device=groups.device) + shift
    return Packing(point, filled, group, slot, sizes)
