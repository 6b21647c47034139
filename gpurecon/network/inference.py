"""The network's outputs for one tile."""

from __future__ import annotations

import numpy as np
import torch

from gpurecon.imaging.intensity import Levels
from gpurecon.imaging.missing import filled, find_missing
from gpurecon.network.precision import inference_dtype, mixed_precision
from gpurecon.network.unet import FieldNetwork
from gpurecon.runtime.devices import float_tensor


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
) -> dict[str, torch.Tensor]:
    """Each output as (maps, z, y, x) logits or values, for each voxel or for each cell.

    Where voxels are missing, the logits of the outputs for each voxel are far below zero.
    A network for planes takes a single one.
    """
    shape = pixels.shape[-network.dims :]
    missing = find_missing(pixels, levels)
    if has_missing := missing.any():
        pixels = filled(pixels, levels)
    beyond = [(0, -side % network.stride) for side in shape]
    image = float_tensor(np.pad(pixels.reshape(shape), beyond, "symmetric"), device)
    image = network.normalisation(image, levels)
    told = None if hints is None else float_tensor(hints[None], device)
    for dtype in (inference_dtype(device), torch.float32):  # no layer bounds the maps' values
        with mixed_precision(device, dtype):
            outputs = network(image[None, None], all_outputs=True, hints=told)
        if dtype == torch.float32 or next(iter(outputs.values())).isfinite().all():
            break
    results = {}
    for name, kind in network.outputs.items():
        step = 1 if kind.is_fine else network.fold
        grid = [-(-side // step) for side in pixels.shape]
        maps = outputs[name][0, :, *map(slice, grid[-network.dims :])]
        results[name] = maps.float().reshape(-1, *grid)
        if has_missing and kind.is_fine:
            results[name] = results[name].masked_fill(
                torch.from_numpy(missing).to(device), -torch.inf
            )
    return results


def is_plain_noise(pixels: np.ndarray, levels: Levels) -> bool:
    """Whether no 2 × 4 × 4 cell of a tile stands out from the others by more than chance.

    The bar is what the brightest of a million cells of noise reaches. A neurite of twice the noise
    passes it somewhere along its length.
    """
    padded = np.pad(pixels, [(0, -side % 4) for side in pixels.shape], "reflect")
    z, y, x = np.floor_divide(padded.shape, (2, 4, 4))
    rows = padded.reshape(z, 2, y, 4, 4 * x).sum((1, 3), dtype=np.float32)
    cells = rows.reshape(-1, 4) @ np.full(4, 1 / 32, np.float32)
    return bool(cells.max() - np.median(cells[::7]) < 5.5 * levels.noise / np.sqrt(32))
