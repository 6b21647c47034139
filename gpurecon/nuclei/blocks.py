"""Finding the nuclei and the markers' masks in one block."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch

from gpurecon.blocks.noise import is_surely_smooth_noise
from gpurecon.blocks.tasks import Arrays
from gpurecon.imaging.tiler import Tiling, map_tiles
from gpurecon.imaging.tiling import is_constant
from gpurecon.network.checkpoint import load_network
from gpurecon.network.unet import FieldNetwork
from gpurecon.nuclei.learned.detection import MARGIN_VOX, PLANE_MARGIN_VOX, network_shapes
from gpurecon.nuclei.learned.unresolved import unresolved_mask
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
        """How many working voxels around a block are read with it."""
        if not self.checkpoint:
            return int(MARGIN_RADII * self.search.radii.max())
        return PLANE_MARGIN_VOX if self.search.is_plane else MARGIN_VOX

    def __call__(self, pixels: np.ndarray, tile: Tile, device: torch.device) -> Arrays:
        """Return the `packed` nuclei with their centres in the core, and the core's masks as bits.

        ``pixels`` are (channels, z, y, x). The first mask is that of the imaged voxels, and the
        markers' follow. If the search has a ``tissue_level``, the unresolved tissue comes last.
        """
        rows = len(pixels) + (self.search.tissue_level is not None)
        masks, shapes = np.zeros((rows, *pixels.shape[1:]), bool), []
        masks[0] = np.isfinite(pixels[0])
        tiling = Tiling(max(pixels.shape), self.margin, multiple=STRIDE_VOX)
        for part, (part_shapes, part_masks) in map_tiles(
            lambda values, part: self._tile(values, part, device), pixels, tiling, label="nuclei"
        ):
            shapes += [shape.moved(box_origin(tile.outer)) for shape in part_shapes]
            for row, mask in enumerate(part_masks, 1):
                masks[row][part.core] = mask[part.inner]
        return {
            **packed([shape for shape in shapes if shape.lies_in(tile.core)]),
            "masks": np.packbits(masks[:, *tile.inner], axis=-1),
        }

    def _tile(
        self, pixels: np.ndarray, tile: Tile, device: torch.device
    ) -> tuple[list[Shape], list[np.ndarray]]:
        """Return the nuclei of a tile's core, and all masks but the first for the whole tile."""
        shapes = self._shapes(pixels[0], device)
        masks = []
        if self.markers is not None:
            masks += list(self.markers.masks(pixels, self.search.radii, device))
        if self.search.tissue_level is not None:
            masks.append(unresolved_mask(pixels[0], shapes, self.search))
        origin = box_origin(tile.outer)
        return [shape.moved(origin) for shape in shapes if shape.lies_in(tile.inner)], masks

    def _shapes(self, stain: np.ndarray, device: torch.device) -> list[Shape]:
        if not self.finds_nuclei or is_constant(stain):
            return []
        if self.search.looks_like_noise and is_surely_smooth_noise(stain):
            return []
        if self.checkpoint:
            network = placed_network(self.checkpoint, device, self.run)
            return [shape for shape, _ in network_shapes(stain, network, self.search, device)]
        return list(threshold_shapes(stain, self.search, device)) if self.search.brightness else []


@lru_cache(maxsize=1)
def placed_network(checkpoint: str, device: torch.device, run: str) -> FieldNetwork:
    """Load a network onto a device, once for each run in each process."""
    network = load_network(checkpoint)
    network.place(device)
    return network
