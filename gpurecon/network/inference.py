"""The network's outputs for one tile."""

from __future__ import annotations

from typing import Literal

import numpy as np
import torch

from gpurecon.imaging.intensity import Levels
from gpurecon.imaging.missing import filled, find_missing
from gpurecon.kernels.filters import local_maximum
from gpurecon.network.cells import Cells, cell_maxima
from gpurecon.network.precision import inference_dtype, mixed_precision
from gpurecon.network.screening import standing_out
from gpurecon.network.sparse import sparse_outputs
from gpurecon.network.unet import FieldNetwork, against_peak, linear_intensity, nearby_peak
from gpurecon.runtime.devices import float_tensor, large_empty

Outputs = dict[str, torch.Tensor]
Skipped = Literal["nothing", "tiles", "cells"]
_CONTEXT_CELLS = 1  # of two voxels, around a bright one; whole blocks add about one more
_FAINTEST = 0.1  # of the network's unit of intensity: in a clean image it marks nothing fainter
_MOST_SPARSE_SHARE = 0.5  # beyond it, leaving out the rest saves little
_NOTHING = -30.0  # as a logit


def network_field(
    network: FieldNetwork, levels: Levels, pixels: np.ndarray, device: torch.device
) -> torch.Tensor:
    """The (z, y, x) field on ``device``, where the network must be; ``levels`` are the volume's."""
    return network_outputs(network, levels, pixels, device)["field"][0].sigmoid()


@torch.no_grad()
def network_outputs(
    network: FieldNetwork,
    levels: Levels,
    pixels: np.ndarray,
    device: torch.device,
    hints: np.ndarray | None = None,
    *,
    skipped: Skipped = "nothing",
) -> Outputs:
    """Each output as (maps, z, y, x) logits or values, for each voxel or for each cell.

    Where voxels are missing, the logits of the outputs for each voxel are far below zero.
    A network for planes takes a single one. Where nothing stands out from the background, the
    whole tile or each such cell may be ``skipped``, and has probabilities of 0.
    """
    shape = pixels.shape[-network.dims :]
    missing = find_missing(pixels, levels)
    if has_missing := missing.any():
        pixels = filled(pixels, levels)
    image = float_tensor(pixels.reshape(shape), device)
    for axis, side in enumerate(shape):
        if beyond := -side % network.stride:
            mirrored = np.pad(np.arange(side), (0, beyond), "symmetric")
            wider = large_empty([*image.shape[:axis], side + beyond, *shape[axis + 1 :]], image)
            image = torch.index_select(
                image, axis, torch.from_numpy(mirrored).to(device), out=wider
            )
    may_skip = skipped != "nothing" and _suits_blocks(network)
    outputs = _where_needed(network, image, levels, skipped) if may_skip else None
    outputs = outputs or _everywhere(network, image, levels, hints)
    results = {}
    for name, kind in network.outputs.items():
        step = 1 if kind.is_fine else network.fold
        grid = [-(-side // step) for side in pixels.shape]
        maps = outputs[name][:, *map(slice, grid[-network.dims :])]
        results[name] = maps.reshape(-1, *grid)
        if has_missing and kind.is_fine:
            results[name] = results[name].masked_fill(
                torch.from_numpy(missing).to(device), -torch.inf
            )
    return results


def _everywhere(
    network: FieldNetwork, image: torch.Tensor, levels: Levels, hints: np.ndarray | None
) -> Outputs:
    image, device = network.normalisation(image, levels)[None, None], image.device
    told = None if hints is None else float_tensor(hints[None], device)
    for dtype in (inference_dtype(device), torch.float32):  # no layer bounds the maps' values
        with mixed_precision(device, dtype):
            outputs = network(image, all_outputs=True, hints=told)
        if dtype == torch.float32 or next(iter(outputs.values())).isfinite().all():
            break
    return {name: maps[0].float() for name, maps in outputs.items()}


def _suits_blocks(network: FieldNetwork) -> bool:
    """With a smaller stride, a block could overhang the tile."""
    return network.fold == 2 and network.stride >= 8 and not network.hints


def _where_needed(
    network: FieldNetwork, image: torch.Tensor, levels: Levels, skipped: Skipped
) -> Outputs | None:
    """None if so much stands out that the device's own convolutions are as fast."""
    normalisation, dims = network.normalisation, image.ndim
    least = _FAINTEST * normalisation.scale(levels)
    is_bright = standing_out(image, levels.dark, least)
    is_wanted = local_maximum(is_bright, [_CONTEXT_CELLS] * dims)
    share = is_wanted.sum().item() / is_wanted.numel()
    if share > (_MOST_SPARSE_SHARE if skipped == "cells" else 0):
        if image.device.type != "cpu":
            return None
        is_wanted = torch.ones_like(is_wanted)
    cells, widths = Cells.covering(is_wanted), network.widths
    rows, places = image.new_zeros(0, sum(widths)), cells.places
    if share:
        is_near = local_maximum(is_bright, [1] * dims)
        values = normalisation(_by_cell(image)[*places.T].flatten(1), levels)
        if network.local_contrast:
            peaks = linear_intensity(normalisation(cell_maxima(image), levels))
            nearby = nearby_peak(peaks[None])[0][*places.T]
            values = torch.cat([values, against_peak(linear_intensity(values), nearby)], 1)
        for dtype in (inference_dtype(image.device), torch.float32):
            rows = sparse_outputs(network, values.to(dtype), cells, ~is_near[*places.T])
            if dtype == torch.float32 or rows.isfinite().all():
                break
    outputs = {}
    for (name, kind), part in zip(network.outputs.items(), rows.split(widths, 1), strict=True):
        shape = image.shape if kind.is_fine else is_wanted.shape
        outputs[name] = large_empty((kind.maps, *shape), image).fill_(_NOTHING * (kind.start < 0))
        for maps, own in zip(outputs[name], part.chunk(kind.maps, 1), strict=True):
            grid = _by_cell(maps) if kind.is_fine else maps
            grid[*places.T] = own.reshape(len(own), *grid.shape[dims:])
    return outputs


def _by_cell(image: torch.Tensor) -> torch.Tensor:
    """A view with the cells' axes first, and then those of the voxels in a cell."""
    split = image.view([n for side in image.shape for n in (side // 2, 2)])
    return split.permute(*range(0, split.ndim, 2), *range(1, split.ndim, 2))
