"""Real long-range axons at 1 µm a voxel, in one sparse Zarr store, traced in blocks of 128³."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np
import zarr
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

import gpurecon
from benchmarks.common import DATA, Rows, timed
from benchmarks.neurites.accuracy import describe
from benchmarks.scorers import yardstick
from gpurecon.structures.boxes import grid_box

_UM_PER_UNIT = {"mouselight_AA0888": 1, "seu_17302_00002_CP": 25, "seu_18458_00502_OT": 25}
_BLOCK = 128
_CHUNK = 64
_MARGIN = 8  # voxels around a chunk from which the blur reaches into it
_BACKGROUND = 100  # as in the yardstick's images
_CONTRAST = 6  # in deviations of the noise


def _read_axons() -> gpurecon.Forest:
    """Return the neurons without their dendrites, as one forest in µm of the atlas."""
    points, parents, count = [], [], 0
    for name, scale in _UM_PER_UNIT.items():
        neuron = gpurecon.read_swc(DATA / "morphologies" / "axons" / f"{name}.swc")
        axon = neuron.select(neuron.types <= 2)
        points.append(scale * axon.points)
        parents.append(np.where(axon.parent < 0, -1, axon.parent + count))
        count += len(axon)
    return gpurecon.Forest(np.concatenate(points), np.concatenate(parents))


def _render_chunk(cable: np.ndarray, intensity: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one chunk of the image, with the yardstick's blur and noise.

    ``cable`` holds (n, 3) points from the chunk's corner, and ``intensity`` what each one emits.
    """
    side = _CHUNK + 2 * _MARGIN
    voxels = np.ravel_multi_index(tuple((cable + _MARGIN).round().astype(int).T), (side,) * 3)
    signal = np.bincount(voxels, intensity, side**3).reshape(side, side, side)
    blurred = gaussian_filter(signal.astype(np.float32), (1.5, 1, 1))
    signal = blurred[(slice(_MARGIN, -_MARGIN),) * 3]
    # The blur spreads a line over about 2π · 1.3 voxels of cross-section.
    return rng.poisson(_BACKGROUND + signal * 2 * np.pi * 1.3 * _CONTRAST * _BACKGROUND**0.5)


def _write_stores(gold: gpurecon.Forest, folder: str) -> int:
    """Write ``field.zarr`` and ``image.zarr``, and return how many blocks the axons touch.

    Only the chunks near the axons are stored.
    """
    rng = np.random.default_rng(0)
    cable, lengths, node = gold.sample_cable(0.25)
    samples = np.arange(len(cable))
    beading = np.interp(samples / 24, samples, rng.normal(size=len(cable)))  # varies over 6 voxels
    log_brightness = rng.normal(0, 0.3, 9)[gold.tree_labels()[node]]  # one for each tree
    intensity = lengths * np.exp(0.5 * beading + log_brightness)

    shape = tuple(int(side) * _BLOCK for side in cable.max(0) // _BLOCK + 2)
    chunks = (_CHUNK,) * 3
    field = zarr.create_array(Path(folder, "field.zarr"), shape=shape, chunks=chunks, dtype="f4")
    image = zarr.create_array(Path(folder, "image.zarr"), shape=shape, chunks=chunks, dtype="u2")

    # A chunk is written if it holds a corner of the cube of ±6 voxels around a point of cable.
    cube_corners = 6 * (2 * np.argwhere(np.ones((2, 2, 2))) - 1)  # (8, 3)
    corners = (cable[::8, None] + cube_corners).reshape(-1, 3)
    chunk_indices = np.unique(corners // _CHUNK, axis=0).astype(int)
    cable_search = KDTree(cable)
    for chunk_index in chunk_indices:
        box = grid_box(chunk_index, _CHUNK, shape)
        origin = chunk_index * _CHUNK
        centre = origin + _CHUNK / 2
        near = cable_search.query_ball_point(centre, _CHUNK / 2 + _MARGIN - 1, p=np.inf)
        local = gold.select(np.union1d(node[near], gold.parent[node[near]]))
        field[box] = gpurecon.render_field(local, chunks, origin=origin.tolist())
        image[box] = _render_chunk(cable[near] - origin, intensity[near], rng)
    return len(np.unique(chunk_indices * _CHUNK // _BLOCK, axis=0))


def run(device: str, kinds: tuple[str, ...] = ("field", "image")) -> Rows:
    gold = _read_axons()
    with tempfile.TemporaryDirectory() as folder:
        blocks = _write_stores(gold, folder)
        yield (
            "the store",
            f"{len(_UM_PER_UNIT)} axons, {gold.cable_length / 1e3:.0f} mm, {blocks} blocks",
        )
        for kind in kinds:
            volume = gpurecon.read_volume(Path(folder, f"{kind}.zarr"))
            forest, seconds = timed(
                gpurecon.trace, volume, input=kind, block_size=_BLOCK, device=device
            )
            score = describe([yardstick.score(gold, forest)])
            yield f"from the {kind}", f"{score}; {seconds / blocks:.2f} s a block"
