"""Tracing one block, in this process or on a worker."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from gpurecon.blocks.tasks import Arrays, Deferred
from gpurecon.fields.block_result import BlockResult
from gpurecon.fields.maker import PLANE_MARGIN_VOX, FieldMaker
from gpurecon.fields.maps import Maps
from gpurecon.fields.plan import FieldPlan
from gpurecon.imaging.tiling import is_constant
from gpurecon.structures.boxes import Tile, box_origin, box_shape, is_within
from gpurecon.structures.somas import SUPERVOXEL_VOX
from gpurecon.structures.volume import Volume
from gpurecon.tracing.blocks.fusion import clip_to_block
from gpurecon.tracing.blocks.storage import result_as_arrays
from gpurecon.tracing.centrelines.pipeline import trace_maps
from gpurecon.tracing.plan import TracePlan

_MARGIN_VOX = 16  # enough for centrelines, which hide what is left of a seam in the field


def block_margin(volume: Volume, plan: FieldPlan) -> int:
    """Return how many working voxels around a block are read with it."""
    return max(PLANE_MARGIN_VOX if volume.is_plane else _MARGIN_VOX, plan.custom_margin)


@dataclass(frozen=True)
class TraceBlock:
    """The `BlockJob` of tracing. Its arrays are a `BlockResult` in the working image's voxels."""

    plan: TracePlan
    margin: int

    def __call__(self, pixels: np.ndarray, tile: Tile, device: torch.device) -> Arrays | Deferred:
        if is_constant(pixels):
            return result_as_arrays(BlockResult.empty())
        maps = FieldMaker(self.plan.field, device).for_tracing(pixels)
        return Deferred(partial(self._finish, maps, pixels, tile, device))

    def _finish(self, maps: Maps, pixels: np.ndarray, tile: Tile, device: torch.device) -> Arrays:
        result = trace_maps(maps, pixels, self.plan.field, self.plan.settings, device)
        return result_as_arrays(_part_in_core(result, tile))


def _part_in_core(result: BlockResult, tile: Tile) -> BlockResult:
    """Move a result from ``tile.outer`` into the whole image's voxels, and drop the margin."""
    origin = box_origin(tile.outer)
    trails = result.trails.moved(origin)
    marks = (result.soma_marks + origin // SUPERVOXEL_VOX).astype(np.int32)
    corners = marks * SUPERVOXEL_VOX - box_origin(tile.core)
    overlaps_core = ((corners > -SUPERVOXEL_VOX) & (corners < box_shape(tile.core))).all(1)
    return BlockResult(
        curves=clip_to_block(result.curves.moved(origin), tile.core),
        trails=trails.keep(is_within(trails.points, tile.core)),
        soma_marks=marks[overlaps_core],
    )
