"""Finding nuclei and markers block by block, here or on workers."""

from __future__ import annotations

import logging
import shutil
import tempfile
import weakref
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from gpurecon.blocks.grid import BlockGrid, checksum
from gpurecon.blocks.work_folder import WorkFolder
from gpurecon.errors import InputError
from gpurecon.imaging.tiler import Tiling, map_tiles
from gpurecon.imaging.tiling import is_constant
from gpurecon.network.checkpoint import load_network
from gpurecon.network.unet import FieldNetwork
from gpurecon.nuclei.detection import MARGIN_VOX, network_shapes
from gpurecon.nuclei.markers import Markers
from gpurecon.nuclei.paper.thresholds import MARGIN_RADII, threshold_shapes
from gpurecon.nuclei.search import Search
from gpurecon.nuclei.shapes import Shape, packed
from gpurecon.runtime.progress import progress_bar
from gpurecon.runtime.workers import Devices
from gpurecon.structures.boxes import BlockIndex, Tile, box_origin

logger = logging.getLogger(__name__)

STRIDE_VOX = 8  # the shipped network's: blocks that start at its multiples see a voxel alike
_CACHED_BLOCKS = 64  # a box and its neighbours

Block = dict[str, np.ndarray]


@dataclass(frozen=True)
class BlockJob:
    """What a worker must know. ``run`` tells this run's cached network from an earlier one's."""

    search: Search
    markers: Markers | None
    finds_nuclei: bool
    checkpoint: str | None
    run: str

    @property
    def margin(self) -> int:
        return MARGIN_VOX if self.checkpoint else int(MARGIN_RADII * self.search.radii.max())

    def __call__(self, pixels: np.ndarray, tile: Tile, device: torch.device) -> Block:
        """The `packed` nuclei with their centres in the core, and the core's masks as bits.

        The first mask is that of the imaged voxels, and the markers' follow.
        """
        masks, shapes = np.zeros(pixels.shape, bool), []
        masks[0] = np.isfinite(pixels[0])
        tiling = Tiling(max(pixels.shape), self.margin, multiple=STRIDE_VOX)
        for part, (found, marked) in map_tiles(
            lambda values, part: self._tile(values, part, device), pixels, tiling, label="nuclei"
        ):
            shapes += [shape.moved(box_origin(tile.outer)) for shape in found]
            masks[1:, *part.core] = marked
        return {
            **packed([shape for shape in shapes if shape.lies_in(tile.core)]),
            "masks": np.packbits(masks[:, *tile.inner], axis=-1),
            "checksum": np.array(checksum(pixels)),
        }

    def _tile(
        self, pixels: np.ndarray, tile: Tile, device: torch.device
    ) -> tuple[list[Shape], Any]:
        found: Iterable[Shape] = []
        if self.finds_nuclei and not is_constant(pixels[0]):
            if self.checkpoint:
                network = placed_network(self.checkpoint, device, self.run)
                found = (
                    each[0] for each in network_shapes(pixels[0], network, self.search, device)
                )
            elif self.search.brightness:
                found = threshold_shapes(pixels[0], self.search, device)
        shapes = [
            shape.moved(box_origin(tile.outer)) for shape in found if shape.lies_in(tile.inner)
        ]
        if self.markers is None:
            return shapes, False
        return shapes, self.markers.masks(pixels, self.search.radii, device)[:, *tile.inner]


@lru_cache(maxsize=1)
def placed_network(checkpoint: str, device: torch.device, run: str) -> FieldNetwork:
    network = load_network(checkpoint)
    network.place(device)
    return network


class NucleiFolder(WorkFolder):
    """Blocks on disk, of which a few are kept in memory. Without a path, in a temporary folder."""

    format = "gpurecon nuclei work folder"
    version = 1

    def __init__(self, path: Any = None) -> None:
        super().__init__(path or tempfile.mkdtemp(prefix="gpurecon-"))
        self._recent: dict[BlockIndex, Block] = {}
        if not path:
            weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def __setitem__(self, cell: BlockIndex, block: Block) -> None:
        self.write(cell, **block)

    def __getitem__(self, cell: BlockIndex) -> Block:
        block = self._recent.pop(cell, None) or self.read(cell)
        if block is None:
            raise InputError(f"{self.path}: has lost a block; keep it until the result is saved")
        self._recent = dict([*self._recent.items(), (cell, block)][-_CACHED_BLOCKS:])
        return block

    def finished(self) -> dict[BlockIndex, tuple[int, int]]:
        """Each sound block's number of nuclei, and its checksum."""
        blocks = ((cell, self.read(cell) or {}) for cell in self.cells())
        return {
            cell: (len(block["origins"]), int(block["checksum"]))
            for cell, block in blocks
            if block.keys() >= {"origins", "sides", "centres", "bits", "masks", "checksum"}
        }


def fill_blocks(
    store: Any,
    grid: BlockGrid,
    job: BlockJob,
    done: Iterable[BlockIndex],
    devices: Devices,
    client: Any,
    progress: bool,
) -> None:
    """Put each block that is not ``done`` into ``store``, a dictionary or a `NucleiFolder`."""
    grid, cells, done = replace(grid, margin=job.margin), grid.cells(), set(done)
    to_do = [cell for cell in cells if cell not in done]
    if done:
        logger.info("resuming: %d of %d blocks are finished", len(cells) - len(to_do), len(cells))
    with progress_bar(None, "nuclei", progress, total=len(cells), done=len(done)) as bar:
        for cell, block in grid.map(job, to_do, devices, client, bar):
            store[cell] = block
