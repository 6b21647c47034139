"""Running the network on one tile: on all of it (dense), or only near its foreground (sparse).

Both routes fill in missing voxels, pad the tile to a multiple of the network's stride, normalise
it, and run the network in the device's precision. The network must already be on that device.
"""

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
from gpurecon.network.screening import (
    find_foreground,
    remove_isolated_specks,
    supervoxel_means_and_maxima,
)
from gpurecon.network.sparse import sparse_outputs
from gpurecon.network.supervoxels import Bricks, box_coordinates, flat_indices
from gpurecon.network.unet import FieldNetwork, asinh, local_peak, relative_to_peak
from gpurecon.runtime.devices import array_or_tensor, float_tensor

Outputs = dict[str, torch.Tensor]  # by the names in `FieldNetwork.outputs`
Skipped = Literal["nothing", "tiles", "supervoxels"]  # what may be left out

# These two are empirical.
# The margin that is computed around the foreground. Rounding up to bricks adds about one more.
_CONTEXT_SUPERVOXELS = 1
# The lowest contrast that counts as foreground, as a share of `Normalisation.scale`. In an image
# without noise, the network marks nothing fainter.
_MIN_CONTRAST = 0.1
# If more than this share of a tile is needed, skipping the rest saves little, and all is computed.
_MAX_SPARSE_SHARE = 0.5  # empirical
# On a GPU, whose speed is that of its memory: the sparse route moves about twelve times the bytes
# for each voxel. That is derived, and `gpurecon doctor` measures it.
_MAX_SPARSE_SHARE_ON_GPU = 1 / 12


@dataclass(frozen=True)
class SupervoxelOutputs:
    """The network's outputs at n supervoxels of a tile. The rest of the tile is background.

    Attributes
    ----------
    places
        (n, 3): the z, y, x index of each supervoxel, with z = 0 in a plane. Some may lie in the
        padding beyond the tile's far faces.
    values
        By name, (maps, n, 2, 2, 2) for an output with values per voxel, or (maps, n, 1, 2, 2) in a
        plane. For an output with values per supervoxel it is (maps, n, 1, 1, 1). The dictionary is
        empty if n is 0.
    """

    places: torch.Tensor
    values: Outputs


def network_field(
    network: FieldNetwork, levels: Levels, pixels: np.ndarray, device: torch.device
) -> torch.Tensor:
    """Return a tile's (z, y, x) distance field in [0, 1], computed by `network_outputs`."""
    return network_outputs(network, levels, pixels, device)["field"][0].sigmoid()


@torch.no_grad()
def network_outputs(
    network: FieldNetwork,
    levels: Levels,
    pixels: np.ndarray,
    device: torch.device,
    hints: np.ndarray | None = None,
) -> Outputs:
    """Run the network on a whole tile.

    Parameters
    ----------
    network, device
        The network, and the device that it is on.
    levels
        The grey levels of the whole image, so that all its tiles are normalised alike.
    pixels
        (z, y, x) grey values of any size, or (1, y, x) for a 2D network.
    hints
        (`FieldNetwork.hints`,) numbers that describe the image, for a network that takes any.

    Returns
    -------
    Each output as a float32 (maps, z, y, x) tensor on ``device``, with no sigmoid applied. A fine
    output has the tile's shape, and is -inf at missing voxels. Any other has one value per
    supervoxel.
    """
    image, missing = fill_and_pad(network, levels, pixels, device)
    batch_hints = None if hints is None else float_tensor(hints[None], device)
    # Reusing the name frees the raw tile before the network runs.
    image = network.normalisation(float_tensor(image, device), levels)
    return _dense_outputs(network, image, missing, pixels.shape, batch_hints)


@torch.no_grad()
def outputs_where_needed(
    network: FieldNetwork,
    levels: Levels,
    pixels: np.ndarray,
    device: torch.device,
    skipped: Skipped,
) -> SupervoxelOutputs | Outputs:
    """Run the network on a tile as `network_outputs` does, but skip background.

    ``skipped`` says what may be left out:

    - ``"nothing"``: the whole tile is computed.
    - ``"tiles"``: a tile without foreground is skipped, and any other is computed whole.
    - ``"supervoxels"``: only the foreground and a margin are computed, unless that is most of the
      tile.

    A network that takes hints gets zeros for them here. To give it any, use `network_outputs`.

    Returns
    -------
    Dense `Outputs` if nothing may be skipped, if the network has no sparse route, or if a GPU
    computes the whole tile. Otherwise `SupervoxelOutputs`, which are empty for a skipped tile.
    """
    if skipped == "nothing" or not supports_sparse(network):
        return network_outputs(network, levels, pixels, device)
    image, missing = fill_and_pad(network, levels, pixels, device)

    # Find the supervoxels that are needed.
    means, maxima = supervoxel_means_and_maxima(image, device)
    min_contrast = _MIN_CONTRAST * network.normalisation.scale(levels)
    is_foreground = find_foreground(means, levels.dark, min_contrast)
    del means
    if skipped == "supervoxels":
        is_foreground = remove_isolated_specks(is_foreground)
    is_needed = local_maximum(is_foreground, [_CONTEXT_SUPERVOXELS] * image.ndim)
    needed_share = is_needed.count_nonzero().item() / is_needed.numel()
    if not needed_share:
        return SupervoxelOutputs(torch.zeros(0, 3, dtype=torch.int64), {})

    # For a whole tile, a GPU uses torch's convolutions, and the CPU still uses Winograd's.
    computes_whole_tile = skipped != "supervoxels" or needed_share > max_sparse_share(device)
    if computes_whole_tile and device.type != "cpu":
        image = network.normalisation(float_tensor(image, device), levels)
        return _dense_outputs(network, image, missing, pixels.shape)

    bricks = Bricks.covering(torch.ones_like(is_needed) if computes_whole_tile else is_needed)
    inputs = input_channels_at(bricks.positions, network, image, maxima, levels)
    is_background = ~_values_at(is_needed, bricks.positions)
    del image, maxima
    for dtype in (inference_dtype(device), torch.float32):  # again in float32 after an overflow
        rows = sparse_outputs(network, inputs.to(dtype), bricks, is_background)
        if dtype == torch.float32 or rows.isfinite().all():
            break
    return _split_into_outputs(network, rows, bricks, missing)


def max_sparse_share(device: torch.device) -> float:
    """Return the largest share of a tile that is computed alone. Beyond it, the whole tile is."""
    return _MAX_SPARSE_SHARE if device.type == "cpu" else _MAX_SPARSE_SHARE_ON_GPU


def supports_sparse(network: FieldNetwork) -> bool:
    """Return whether sparse inference can run this network.

    It needs supervoxels of two voxels a side, and has no input for hints. The tile is padded to a
    multiple of the stride, so with a stride under 8 a brick of four supervoxels could overhang it
    at the finest level, whose positions are the outputs'.
    """
    return network.fold == 2 and network.stride >= 8 and not network.hints


def fill_and_pad(
    network: FieldNetwork, levels: Levels, pixels: np.ndarray, device: torch.device
) -> tuple[Any, torch.Tensor | None]:
    """Fill a tile's missing voxels, and mirror its far faces up to a multiple of the stride.

    Returns the tile and the mask of its missing voxels, both padded and with `network.dims` axes.
    The tile is a NumPy array for the CPU, and a float32 tensor for another device. The mask is a
    tensor, or None if nothing is missing.
    """
    shape = pixels.shape[-network.dims :]
    padding = [(0, -side % network.stride) for side in shape]
    missing = find_missing(pixels, levels)
    has_missing = missing.any()
    if has_missing:
        pixels = filled(pixels, levels)
        missing = np.pad(missing.reshape(shape), padding)
    pixels = pixels.reshape(shape)
    if np.any(padding):
        pixels = np.pad(pixels, padding, "symmetric")
    elif device.type == "cpu":
        pixels = np.ascontiguousarray(pixels)
    missing_mask = torch.from_numpy(missing).to(device) if has_missing else None
    return array_or_tensor(pixels, device), missing_mask


def _dense_outputs(
    network: FieldNetwork,
    normalised: torch.Tensor,
    missing: torch.Tensor | None,
    shape: tuple[int, ...],
    hints: torch.Tensor | None = None,
) -> Outputs:
    """Run the forward pass on a padded tile, and crop the outputs to its original ``shape``."""
    device = normalised.device
    batch = normalised[None, None]
    # No layer bounds the features, so half precision can overflow. Then float32 is used.
    for dtype in (inference_dtype(device), torch.float32):
        with mixed_precision(device, dtype):
            outputs = network(batch, all_outputs=True, hints=hints)
        first_output = next(iter(outputs.values()))  # all are made from the same features
        if dtype == torch.float32 or first_output.isfinite().all():
            break
    results = {}
    for name, output in network.outputs.items():
        maps = outputs[name][0].float()
        if missing is not None and output.is_fine:
            maps = maps.masked_fill(missing, -torch.inf)
        voxels_per_value = 1 if output.is_fine else network.fold
        grid_shape = [-(-side // voxels_per_value) for side in shape]  # rounded up
        crop = [slice(size) for size in grid_shape[-network.dims :]]
        results[name] = maps[:, *crop].reshape(-1, *grid_shape)  # a plane gets its z axis back
    return results


def input_channels_at(
    positions: torch.Tensor, network: FieldNetwork, image: Any, maxima: torch.Tensor, levels: Levels
) -> torch.Tensor:
    """Return the UNet's (n, channels) input for the supervoxels at (n, dims) ``positions``.

    These are the channels that `FieldNetwork.forward` builds for a whole tile. ``image`` is the
    padded tile and ``maxima`` the maximum of each of its supervoxels, both in grey values.
    """
    normalisation = network.normalisation
    linear = normalisation.linear(
        float_tensor(_voxels_of_supervoxels(image, positions), positions.device), levels
    )
    if not network.local_contrast:
        return asinh(linear)
    peaks = _values_at(local_peak(normalisation.linear(maxima, levels)[None])[0], positions)
    return torch.cat([asinh(linear), relative_to_peak(linear, peaks)], 1)


def _split_into_outputs(
    network: FieldNetwork, rows: torch.Tensor, bricks: Bricks, missing: torch.Tensor | None
) -> SupervoxelOutputs:
    """Split the (n, channels) result of `sparse_outputs` by name, and mask the missing voxels."""
    dims = network.dims
    positions = bricks.group_by_brick(bricks.positions)
    columns_by_output = rows.split(network.widths, 1)
    values = {}
    for (name, output), columns in zip(network.outputs.items(), columns_by_output, strict=True):
        # (n, maps × voxels) becomes (maps, n, voxels), with 1 for voxels unless the output is fine.
        maps = bricks.group_by_brick(columns).unflatten(1, (output.maps, -1)).movedim(1, 0)
        if missing is not None and output.is_fine:
            maps = maps.masked_fill(_voxels_of_supervoxels(missing, positions), -torch.inf)
        side = 2 if output.is_fine else 1
        values[name] = maps.unflatten(2, (side if dims == 3 else 1, side, side))
    places = functional.pad(positions, (3 - dims, 0))  # a plane gets z = 0
    return SupervoxelOutputs(places, values)


def _values_at(grid: torch.Tensor, positions: torch.Tensor) -> torch.Tensor:
    """Return the (n,) values of a grid at (n, dims) ``positions``."""
    return grid.flatten().index_select(0, flat_indices(positions, grid.shape))


def _voxels_of_supervoxels(image: Any, positions: torch.Tensor) -> Any:
    """Gather the (n, 2 ** dims) voxels of the supervoxels at (n, dims) ``positions``.

    ``image`` is a contiguous array or tensor, and the result is of the same kind.
    """
    first_voxels = 2 * flat_indices(positions, image.shape)
    offsets = flat_indices(box_coordinates([2] * image.ndim, positions.device), image.shape)
    index = first_voxels[:, None] + offsets
    return image.take(index.numpy() if isinstance(image, np.ndarray) else index)
