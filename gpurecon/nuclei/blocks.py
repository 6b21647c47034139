"""Finding the nuclei and the markers' masks in one block."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from gpurecon.blocks.tasks import Arrays
from gpurecon.imaging.tiler import Tiling, map_tiles
from gpurecon.imaging.tiling import is_constant
from gpurecon.network.checkpoint import load_network
from gpurecon.network.unet import FieldNetwork
from gpurecon.nuclei.detection import MARGIN_VOX, network_shapes
from gpurecon.nuclei.markers import Markers
from gpurecon.nuclei.paper.thresholds import MARGIN_RADII, threshold_shapes
from gpurecon.nuclei.search import Search
from gpurecon.nuclei.shapes import Shape, packed
from gpurecon.structures.boxes import Tile, box_origin

STRIDE_VOX = 8  # the shipped network's: blocks that start at its multiples see a voxel alike


@dataclass(frozen=True)
class FindNuclei:
    """The job for each block. ``run`` tells this run's cached network from an earlier one's."""

    search: Search
    markers: Markers | None
    finds_nuclei: bool
    checkpoint: str | None
    run: str

    @property
    def margin(self) -> int:
        return MARGIN_VOX if self.checkpoint else int(MARGIN_RADII * self.search.radii.max())

    def __call__(self, pixels: np.ndarray, tile: Tile, device: torch.device) -> Arrays:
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
