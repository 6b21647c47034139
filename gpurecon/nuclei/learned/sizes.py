"""The size of nuclei: as the network is told it, and as the network estimates it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from gpurecon.imaging.intensity import Levels
from gpurecon.imaging.tiler import Tiling, map_tiles
from gpurecon.network.inference import network_outputs
from gpurecon.network.unet import FieldNetwork
from gpurecon.nuclei.shapes import PLANE_DEPTH_VOX
from gpurecon.structures.boxes import Tile

_USUAL_RADIUS_VOX = 4.0  # keeps the encoded radii near 0
_LARGEST_ENCODED = 20.0  # far beyond any nucleus; a badly trained network would overflow
_LEAST_BLOCKS = 4  # so that no single corner of an image sets the size
_AMPLE_VOTES = 2000  # supervoxels: some thirty nuclei


@dataclass(frozen=True)
class SizeEstimate:
    """A typical nucleus's (z, y, x) ``radii`` in voxels, and the share of the image in nuclei."""

    radii: np.ndarray
    coverage: float


def gives_size(network: FieldNetwork) -> bool:
    """Tell whether a network estimates sizes. One that does not must always be told them."""
    return "size" in network.outputs


def encode_radii(radii: np.ndarray) -> np.ndarray:
    """Turn (..., axes) radii into the network's (..., axes - 1) logarithms.

    The last one is for y and x together. For a stack, the one for z comes before it.
    """
    logs = 2 * np.log(radii / _USUAL_RADIUS_VOX)
    return np.concatenate([logs[..., :-2], logs[..., -2:].mean(-1, keepdims=True)], -1)


def decode_radii(encoded: np.ndarray) -> np.ndarray:
    """Undo `encode_radii`, giving (..., 3) radii along z, y and x also for a plane."""
    radii = _USUAL_RADIUS_VOX * np.exp(encoded.clip(-_LARGEST_ENCODED, _LARGEST_ENCODED) / 2)
    lateral = radii[..., -1]
    depth = radii[..., 0] if radii.shape[-1] == 2 else np.full_like(lateral, PLANE_DEPTH_VOX)
    return np.stack([depth, lateral, lateral], -1)


def size_hints(radii: np.ndarray | None, dims: int) -> np.ndarray:
    """Return the network's extra inputs: a typical nucleus's encoded (z, y, x) radii, and a 1.

    All are 0 if the size is unknown. Without the size, two lumps of chromatin in a large nucleus
    look much like two small nuclei. A network without a size output does not take the 1.
    """
    return np.zeros(dims) if radii is None else np.append(encode_radii(radii[-dims:]), 1)


def estimate_size(
    blocks: Iterable[np.ndarray], levels: Levels, network: FieldNetwork, device: torch.device
) -> SizeEstimate | None:
    """Ask the network how large the nuclei in some blocks are; return None if it sees none.

    Each supervoxel in a nucleus votes for that nucleus's size, and the medians are taken. Blocks
    are used only until there are enough votes.
    """
    work = partial(_size_votes, network, levels, device)
    votes, voxels = np.zeros((0, network.dims)), 0
    for count, block in enumerate(blocks, 1):
        tiled = map_tiles(work, block, Tiling(max(block.shape), 0), label="size")
        votes = np.vstack([votes, *(tile_votes for _, tile_votes in tiled)])
        voxels += block.size
        if count >= _LEAST_BLOCKS and len(votes) >= _AMPLE_VOTES:
            break
    if not len(votes):
        return None
    radii = decode_radii(np.median(votes[:, 1:], axis=0))
    return SizeEstimate(radii, votes[:, 0].sum() * network.fold**network.dims / voxels)


def _size_votes(
    network: FieldNetwork, levels: Levels, device: torch.device, pixels: np.ndarray, tile: Tile
) -> np.ndarray:
    """Return a row for each supervoxel in a nucleus: its probability, then the encoded radii."""
    outputs = network_outputs(network, levels, pixels, device, size_hints(None, network.dims))
    step = network.fold
    probability = outputs["mask"][:, ::step, ::step, ::step].sigmoid()
    rows = torch.cat([probability, outputs["size"]]).flatten(1).T.cpu().numpy()
    return rows[rows[:, 0] > 0.5]
