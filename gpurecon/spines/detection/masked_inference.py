"""Running the network on the part of a tile that a mask selects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch.nn import functional

from gpurecon.imaging.intensity import Levels
from gpurecon.network.inference import (
    Outputs,
    fill_and_pad,
    input_channels_at,
    network_outputs,
    supports_sparse,
)
from gpurecon.network.screening import supervoxel_means_and_maxima
from gpurecon.network.sparse import sparse_outputs
from gpurecon.network.supervoxels import Bricks
from gpurecon.network.unet import FieldNetwork
from gpurecon.runtime.devices import CPU
from gpurecon.structures.boxes import Box, box_origin, moved_box

_BACKGROUND_SHARE = 0.1  # the darkest supervoxels that are computed stand in for all that are not
_NEGLIGIBLE_LOGIT = -5.0  # a supervoxel without a higher output, of 0.007, counts as 0


@dataclass(frozen=True)
class Probabilities:
    """The sigmoids of the network's outputs in a tile.

    ``within`` returns each as a (z, y, x) tensor, in a box of the tile. ``is_marked`` has one value
    for each supervoxel of 2 × 2 × 2 voxels, and is false where all are 0; it may be unknown.
    """

    within: Callable[[Box], Outputs]
    is_marked: np.ndarray | None = None

    @classmethod
    def dense(cls, maps: Outputs) -> Probabilities:
        """Wrap (z, y, x) tensors that cover the whole tile."""
        return cls(lambda box: {name: each[box] for name, each in maps.items()})


@torch.no_grad()
def probabilities(
    network: FieldNetwork, levels: Levels, pixels: np.ndarray, is_needed: np.ndarray | None = None
) -> Probabilities:
    """Run the network on a (z, y, x) tile, on its own device.

    ``is_needed`` has one value for each supervoxel. The CPU computes only those, and leaves the
    rest at 0. A GPU computes the whole tile.
    """
    device = network.bias.device
    if is_needed is None or device != CPU or not supports_sparse(network):
        logits = network_outputs(network, levels, pixels, device)
        return Probabilities.dense({name: maps[0].sigmoid() for name, maps in logits.items()})

    image, missing = fill_and_pad(network, levels, pixels, device)
    _, maxima = supervoxel_means_and_maxima(image, device)
    padding = [(0, full - side) for full, side in zip(maxima.shape, is_needed.shape, strict=True)]
    bricks = Bricks.covering(torch.from_numpy(np.pad(is_needed, padding, "edge")))
    inputs = input_channels_at(bricks.positions, network, image, maxima, levels)
    del image
    # A brighter background would lower the heads' peaks: by 4% for the darker half.
    brightness = inputs[:, :8].mean(1).numpy()
    is_background = torch.from_numpy(brightness <= np.quantile(brightness, _BACKGROUND_SHARE))
    logits_by_row = sparse_outputs(network, inputs, bricks, is_background)

    # Keep the supervoxels in which anything is marked, from row 1 on. Row 0 serves all others.
    is_kept = logits_by_row.amax(1) > _NEGLIGIBLE_LOGIT
    values = functional.pad(logits_by_row[is_kept].sigmoid(), (0, 0, 1, 0))
    rows = np.zeros(maxima.shape, np.int32)
    rows[*bricks.positions[is_kept].T.numpy()] = np.arange(1, len(values))

    def within(box: Box) -> Outputs:
        own_rows = rows[*(slice(span.start // 2, -(-span.stop // 2)) for span in box)]
        # (z, y, x, outputs, 2, 2, 2) becomes (outputs, z, 2, y, 2, x, 2), and then whole maps.
        gathered = values.index_select(0, torch.from_numpy(own_rows.ravel()))
        split = gathered.view(*own_rows.shape, -1, 2, 2, 2).permute(3, 0, 4, 1, 5, 2, 6)
        maps = split.reshape(-1, *(2 * side for side in own_rows.shape))
        maps = maps[:, *moved_box(box, -(box_origin(box) // 2 * 2))]
        if missing is not None:
            maps = maps.masked_fill(missing[box], 0)
        return dict(zip(network.outputs, maps, strict=True))

    return Probabilities(within, rows > 0)
