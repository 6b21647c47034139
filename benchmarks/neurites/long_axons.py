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

_NEURONS = {"mouselight_AA0888": 1, "seu_17302_00002_CP": 25, "seu_18458_00502_OT": 25}  # µm a unit
_BLOCK, _CHUNK, _REACH = 128, 64, 8
_BACKGROUND, _CONTRAST = 100, 6


def _axons() -> gpurecon.Forest:
    """Without their dendrites, and where they lie in the atlas."""
    points, parents, count = [], [], 0
    for name, scale in _NEURONS.items():
        neuron = gpurecon.read_swc(DATA / "morphologies" / "axons" / f"{name}.swc")
        axon = neuron.select(neuron.types <= 2)
        points.append(scale * axon.points)
        parents.append(np.where(axon.parent < 0, -1, axon.parent + count))
        count += len(axon)
    return gpurecon.Forest(np.concatenate(points), np.concatenate(parents))


def _image(cable: np.ndarray, light: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One chunk, with the yardstick's blur and noise; ``cable`` counts from its corner."""
    side = _CHUNK + 2 * _REACH
    voxels = np.ravel_multi_index(tuple((cable + _REACH).round().astype(int).T), (side,) * 3)
    signal = np.bincount(voxels, light, side**3).reshape(side, side, side)
    signal = gaussian_filter(signal.astype(np.float32), (1.5, 1, 1))[(slice(_REACH, -_REACH),) * 3]
    return rng.poisson(_BACKGROUND + signal * 2 * np.pi * 1.3 * _CONTRAST * _BACKGROUND**0.5)


def _render(gold: gpurecon.Forest, folder: str) -> int:
    """Write the chunks that the axons touch, and count their blocks."""
    rng = np.random.default_rng(0)
    cable, lengths, node = gold.sample_cable(0.25)
    beads = np.interp(
        np.arange(len(cable)) / 24, np.arange(len(cable)), rng.normal(size=len(cable))
    )
    light = lengths * np.exp(0.5 * beads + rng.normal(0, 0.3, 9)[gold.tree_labels()[node]])
    shape = tuple(int(side) * _BLOCK for side in cable.max(0) // _BLOCK + 2)
    field, image = (
        zarr.create_array(
            Path(folder, f"{name}.zarr"), shape=shape, chunks=(_CHUNK,) * 3, dtype=kind
        )
        for name, kind in (("field", "f4"), ("image", "u2"))
    )
    corners = cable[::8, None] + 6 * (2 * np.argwhere(np.ones((2, 2, 2))) - 1)
    cells = np.unique(corners.reshape(-1, 3) // _CHUNK, axis=0).astype(int)
    index = KDTree(cable)
    for cell in cells:
        box, origin = grid_box(cell, _CHUNK, shape), cell * _CHUNK
        near = index.query_ball_point(origin + _CHUNK / 2, _CHUNK / 2 + _REACH - 1, p=np.inf)
        local = gold.select(np.union1d(node[near], gold.parent[node[near]]))
        field[box] = gpurecon.render_field(local, (_CHUNK,) * 3, origin=origin.tolist())
        image[box] = _image(cable[near] - origin, light[near], rng)
    return len(np.unique(cells * _CHUNK // _BLOCK, axis=0))


def run(device: str, kinds: tuple[str, ...] = ("field", "image")) -> Rows:
    gold = _axons()
    with tempfile.TemporaryDirectory() as folder:
        blocks = _render(gold, folder)
        yield (
            "the store",
            f"{len(_NEURONS)} axons, {gold.cable_length / 1e3:.0f} mm, {blocks} blocks",
        )
        for kind in kinds:
            volume = gpurecon.read_volume(Path(folder, f"{kind}.zarr"))
            forest, seconds = timed(
                gpurecon.trace, volume, input=kind, block_size=_BLOCK, device=device
            )
            score = describe([yardstick.score(gold, forest)])
            yield f"from the {kind}", f"{score}; {seconds / blocks:.2f} s a block"
