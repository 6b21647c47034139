"""Timings on one device: of the network's two routes, and of work at its real size."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
import trimesh

import gpurecon
from gpurecon import kernels, tracing
from gpurecon.cli.checks.samples import METHODS, sample
from gpurecon.network.checkpoint import load_network
from gpurecon.network.precision import inference_dtype, mixed_precision
from gpurecon.network.sparse import sparse_outputs
from gpurecon.network.supervoxels import Bricks
from gpurecon.runtime.devices import halving_on_oom

# The sizes of the work.
BLOCK_VOX = 512
SAMPLE_COPIES = 8
KMEANS_POINTS = 2_000_000
_RAYS = 30_000
_GENERATED_VOX = 128  # a larger block is this one, mirrored
# The side of the tile on which the two routes are timed. CUDA needs a large one to be kept busy.
_TILE_SUPERVOXELS, _TILE_SUPERVOXELS_ON_CUDA = 32, 96
_LEAST_TILE_SUPERVOXELS = 24  # a multiple of the network's stride, and so are 48 and 96


def sparse_break_even(device: torch.device) -> float:
    """Return the share of a tile at which the sparse route takes as long as the dense one on all.

    The sparse route's time is in proportion to that share, so both are timed on a whole tile.
    """
    side = _TILE_SUPERVOXELS_ON_CUDA if device.type == "cuda" else _TILE_SUPERVOXELS
    return halving_on_oom(partial(_dense_over_sparse, device), side, _LEAST_TILE_SUPERVOXELS)


def _dense_over_sparse(device: torch.device, side: int) -> float:
    """Return the ratio of the two routes' times, on a tile with that side in supervoxels."""
    network = load_network()
    network.place(device)
    dtype = inference_dtype(device)
    tile = torch.zeros((1, 1, *[network.fold * side] * 3), device=device)
    first_weights = next(network.unet.input_block.parameters())  # (maps, input channels, 3, 3, 3)

    def dense() -> float:
        with mixed_precision(device, dtype):
            return float(network(tile).mean())

    def sparse() -> float:
        bricks = Bricks.covering(torch.ones([side] * 3, dtype=torch.bool, device=device))
        inputs = tile.new_zeros((len(bricks.positions), first_weights.shape[1]), dtype=dtype)
        return float(sparse_outputs(network, inputs, bricks, inputs[:, 0] == 0).mean())

    with torch.no_grad():
        return _warm_seconds(dense) / _warm_seconds(sparse)


def time_work(device: torch.device) -> Iterator[tuple[str, float]]:
    """Yield the name and the seconds of each piece of work."""
    rng = np.random.default_rng(0)
    points = torch.from_numpy(rng.lognormal(size=(KMEANS_POINTS, 4)).astype(np.float32)).to(device)
    yield f"K-means of {KMEANS_POINTS:,} points", _warm_seconds(lambda: kernels.kmeans(points, 6))
    torus = trimesh.creation.torus(2, 0.7, 32, 16)
    cast = partial(kernels.chord_lengths, torch.tensor(torus.vertices).to(device), torus.faces)
    yield f"chords of {_RAYS:,} rays", _warm_seconds(lambda: cast(_RAYS).cpu())

    for name, method in METHODS.items():
        volume = sample(name, SAMPLE_COPIES)
        shape = " × ".join(map(str, volume.shape))
        yield f"{name}, {shape}", _seconds(partial(method, volume, str(device)))[1]

    block = dense_block(BLOCK_VOX)
    neurites, seconds = _seconds(lambda: tracing.find_neurites(block, device=device))
    yield f"dense {BLOCK_VOX}³ block, to centrelines", seconds
    _, seconds = _seconds(lambda: tracing.join_neurites(neurites))
    yield f"dense {BLOCK_VOX}³ block, to trees from those", seconds


def dense_block(side: int) -> np.ndarray:
    """Return a cube of densely packed axons: a small generated one, mirrored up to that side."""
    small = gpurecon.generate_block((min(side, _GENERATED_VOX),) * 3)[0]
    return np.pad(small, (0, side - len(small)), "symmetric")


def _seconds(work: Callable[[], Any]) -> tuple[Any, float]:
    """Return the result of ``work``, which must wait for its device, and the time that it took."""
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _warm_seconds(work: Callable[[], Any]) -> float:
    work()
    return _seconds(work)[1]
