"""The network's outputs for one tile: everywhere, or only where something stands out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch.nn import functional

from gpurecon.imaging.intensity import Levels
from gpurecon.imaging.missing import filled, find_missing
from gpurecon.kernels.filters import local_maximum
from gpurecon.network.precision import inference_dtype, mixed_precision
from gpurecon.network.screening import cell_means_and_peaks, standing_out, without_lone_specks
from gpurecon.network.sparse import sparse_outputs
from gpurecon.network.supervoxels import Cells, box_places, flat_rows
from gpurecon.network.unet import FieldNetwork, against_peak, asinh, nearby_peak
from gpurecon.runtime.devices import float_tensor, placed

Outputs = dict[str, torch.Tensor]
Skipped = Literal["nothing", "tiles", "supervoxels"]
_CONTEXT_CELLS = 1  # of two voxels, around a bright one; whole blocks add about one more
_FAINTEST = 0.1  # of the network's unit of intensity: in a clean image it marks nothing fainter
_MOST_SPARSE_SHARE = 0.5  # beyond it, leaving out the rest saves little


def network_field(
    network: FieldNetwork, levels: Levels, pixels: np.ndarray, device: torch.device
) -> torch.Tensor:
    """The (z, y, x) field on ``device``, where the network must be; ``levels`` are the volume's."""
    return network_outputs(network, levels, pixels, device)["field"][0].sigmoid()


@dataclass(frozen=True)
class SupervoxelOutputs:
    """For (n, 3) ``places`` in the grid of cells, each output's (maps, n, z, y, x) ``values``.

    The last three axes are a cell's voxels, or of size 1 for an output that is not fine.
    """

    places: torch.Tensor
    values: Outputs


@torch.no_grad()
def network_outputs(
    network: FieldNetwork,
    levels: Levels,
    pixels: np.ndarray,
    device: torch.device,
    hints: np.ndarray | None = None,
) -> Outputs:
    """Each output as (maps, z, y, x) logits or values, for each voxel or for each cell.

    Where voxels are missing, the logits of the outputs for each voxel are far below zero.
    A network for planes takes a single one.
    """
    image, missing = _whole_strides(network, levels, pixels, device)
    told = None if hints is None else float_tensor(hints[None], device)
    # Under one name, so that the raw tile is freed.
    image = network.normalisation(float_tensor(image, device), levels)
    return _everywhere(network, image, missing, pixels.shape, told)


def _everywhere(
    network: FieldNetwork,
    normalised: torch.Tensor,
    missing: torch.Tensor | None,
    shape: tuple[int, ...],
    hints: torch.Tensor | None = None,
) -> Outputs:
    image, device = normalised[None, None], normalised.device
    for dtype in (inference_dtype(device), torch.float32):  # no layer bounds the maps' values
        with mixed_precision(device, dtype):
            outputs = network(image, all_outputs=True, hints=hints)
        if dtype == torch.float32 or next(iter(outputs.values())).isfinite().all():
            break
    results = {}
    for name, kind in network.outputs.items():
        maps = outputs[name][0].float()
        if missing is not None and kind.is_fine:
            maps = maps.masked_fill(missing, -torch.inf)
        grid = [-(-side // (1 if kind.is_fine else network.fold)) for side in shape]
        results[name] = maps[:, *map(slice, grid[-network.dims :])].reshape(-1, *grid)
    return results


@torch.no_grad()
def outputs_where_needed(
    network: FieldNetwork,
    levels: Levels,
    pixels: np.ndarray,
    device: torch.device,
    skipped: Skipped,
) -> SupervoxelOutputs | Outputs:
    """`network_outputs`, less the whole tile or each cell in which nothing stands out.

    They are whole if nothing is to be ``skipped``, or so little that the device's own convolutions
    are as fast.
    """
    # With a smaller stride, a block could overhang the tile.
    if skipped == "nothing" or network.fold != 2 or network.stride < 8 or network.hints:
        return network_outputs(network, levels, pixels, device)
    image, missing = _whole_strides(network, levels, pixels, device)
    dims, least = image.ndim, _FAINTEST * network.normalisation.scale(levels)
    means, peaks = cell_means_and_peaks(image, device)
    is_bright = standing_out(means, levels.dark, least)
    del means
    if skipped == "supervoxels":
        is_bright = without_lone_specks(is_bright)
    is_wanted = is_near = local_maximum(is_bright, [_CONTEXT_CELLS] * dims)
    share = is_wanted.count_nonzero().item() / is_wanted.numel()
    if not share:
        return SupervoxelOutputs(torch.zeros(0, 3, dtype=torch.int64), {})
    if share > (_MOST_SPARSE_SHARE if skipped == "supervoxels" else 0):
        if device.type != "cpu":
            image = network.normalisation(float_tensor(image, device), levels)
            return _everywhere(network, image, missing, pixels.shape)
        is_wanted = torch.ones_like(is_wanted)
    cells = Cells.covering(is_wanted)
    inputs = _inputs_at(cells.places, network, image, peaks, levels)
    is_plain = ~_at(is_near, cells.places)
    del image, peaks
    for dtype in (inference_dtype(device), torch.float32):
        rows = sparse_outputs(network, inputs.to(dtype), cells, is_plain)
        if dtype == torch.float32 or rows.isfinite().all():
            break
    places, values = cells.by_block(cells.places), {}
    parts = map(cells.by_block, rows.split(network.widths, 1))
    for (name, kind), part in zip(network.outputs.items(), parts, strict=True):
        part = part.unflatten(1, (kind.maps, -1)).movedim(1, 0)
        if missing is not None and kind.is_fine:
            part = part.masked_fill(_in_cells(missing, places), -torch.inf)
        values[name] = part.unflatten(2, (1, *[2 if kind.is_fine else 1] * dims)[-3:])
    return SupervoxelOutputs(functional.pad(places, (3 - dims, 0)), values)


def _whole_strides(
    network: FieldNetwork, levels: Levels, pixels: np.ndarray, device: torch.device
) -> tuple[Any, torch.Tensor | None]:
    """The `placed` image, mirrored to whole strides and filled; and what was missing, if any."""
    shape, missing = pixels.shape[-network.dims :], find_missing(pixels, levels)
    rims = [(0, -side % network.stride) for side in shape]
    if has_missing := missing.any():
        pixels, missing = filled(pixels, levels), np.pad(missing.reshape(shape), rims)
    pixels = pixels.reshape(shape)
    pixels = np.pad(pixels, rims, "symmetric") if np.any(rims) else np.ascontiguousarray(pixels)
    return placed(pixels, device), torch.from_numpy(missing).to(device) if has_missing else None


def _inputs_at(
    places: torch.Tensor, network: FieldNetwork, image: Any, peaks: torch.Tensor, levels: Levels
) -> torch.Tensor:
    normalisation = network.normalisation
    linear = normalisation.linear(float_tensor(_in_cells(image, places), places.device), levels)
    if not network.local_contrast:
        return asinh(linear)
    nearby = _at(nearby_peak(normalisation.linear(peaks, levels)[None])[0], places)
    return torch.cat([asinh(linear), against_peak(linear, nearby)], 1)


def _at(grid: torch.Tensor, places: torch.Tensor) -> torch.Tensor:
    return grid.flatten().index_select(0, flat_rows(places, grid.shape))


def _in_cells(image: Any, places: torch.Tensor) -> Any:
    """(n, 2 ** dims) the voxels of a contiguous array or tensor in the cells at ``places``."""
    steps = box_places([2] * image.ndim, places.device)
    rows = 2 * flat_rows(places, image.shape)[:, None] + flat_rows(steps, image.shape)
    return image.take(rows.numpy() if isinstance(image, np.ndarray) else rows)
