"""Tracing a volume block by block."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from gpurecon.blocks.tasks import Arrays, Deferred
from gpurecon.fields.findings import Findings
from gpurecon.fields.maker import FieldMaker, Maps
from gpurecon.fields.recipe import FieldRecipe
from gpurecon.imaging.tiling import is_constant
from gpurecon.structures.boxes import Tile, box_origin
from gpurecon.tracing.blocks.fusion import clip_to_block
from gpurecon.tracing.blocks.work_folder import as_arrays
from gpurecon.tracing.centrelines.pipeline import neurites_in
from gpurecon.tracing.settings import TraceSettings


@dataclass(frozen=True)
class BlockJob:
    """What a worker must know."""

    recipe: FieldRecipe
    settings: TraceSettings

    margin: int

    def __call__(self, pixels: np.ndarray, tile: Tile, device: torch.device) -> Deferred:
        return self.trace(pixels, tile, device)

    def trace(self, pixels: np.ndarray, tile: Tile, device: torch.device) -> Deferred:
        """Makes the maps. What is left needs little of the device."""
        maps = None if is_constant(pixels) else FieldMaker(self.recipe, device)(pixels)
        return Deferred(partial(self._traced, maps, pixels, tile, device))

    def _traced(
        self, maps: Maps | None, pixels: np.ndarray, tile: Tile, device: torch.device
    ) -> Arrays:
        findings = Findings.nothing()
        if maps is not None:
            findings = neurites_in(maps, pixels, self.recipe, self.settings, device)
            findings = findings.moved(box_origin(tile.outer))
        inside = replace(findings, curves=clip_to_block(findings.curves, tile.core))
        return as_arrays(inside.within(tile.core))


@dataclass(frozen=True)
class PredictBlock:
    recipe: FieldRecipe
    margin: int

    def __call__(self, pixels: np.ndarray, tile: Tile, device: torch.device) -> Arrays:
        if is_constant(pixels):
            return {}
        return {"field": FieldMaker(self.recipe, device, "tiles")(pixels).field}
