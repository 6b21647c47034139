"""All that tracing takes from voxels: centrelines, and the cells that may be soma."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpurecon.structures.boxes import Box, box_origin, box_shape
from gpurecon.structures.curves import Curves
from gpurecon.structures.somas import CELL_VOX
from gpurecon.tracing.centrelines.pipeline import find_centrelines
from gpurecon.tracing.centrelines.radii import with_radii
from gpurecon.tracing.field.maker import FieldMaker
from gpurecon.tracing.settings import TraceSettings
from gpurecon.tracing.somas import thick_cells


@dataclass(frozen=True)
class Findings:
    """``curves`` in working voxels, and (m, 3) indices of ``soma_cells``, of `CELL_VOX` a side."""

    curves: Curves
    soma_cells: np.ndarray

    @classmethod
    def nothing(cls) -> Findings:
        return cls(Curves.join([]), np.zeros((0, 3), np.int32))

    def __bool__(self) -> bool:
        return bool(len(self.curves) or len(self.soma_cells))

    def moved(self, offset: np.ndarray) -> Findings:
        curves = replace(self.curves, points=self.curves.points + offset)
        return Findings(curves, (self.soma_cells + offset // CELL_VOX).astype(np.int32))

    def somas_within(self, box: Box) -> Findings:
        """With only the soma cells that overlap ``box``."""
        corners = self.soma_cells * CELL_VOX - box_origin(box)
        is_within = ((corners > -CELL_VOX) & (corners < box_shape(box))).all(1)
        return replace(self, soma_cells=self.soma_cells[is_within])


def find_neurites(
    pixels: np.ndarray, maker: FieldMaker, settings: TraceSettings, progress: bool = False
) -> Findings:
    """What a (z, y, x) working image in memory shows."""
    maps, recipe = maker(pixels, progress), maker.recipe
    levels = recipe.levels
    curves = find_centrelines(
        maps.field,
        settings,
        image=pixels,
        signal=levels.bright,
        device=maker.device,
        progress=progress,
    )
    if maps.radius is not None and len(curves):
        curves = with_radii(curves, maps.radius, CELL_VOX)
    if maps.soma is not None:
        is_soma = maps.soma > 0
    elif recipe.method == "field":  # which is as thin in a soma as anywhere
        is_soma = np.zeros((0, 0, 0), bool)
    elif recipe.method == "mask":
        is_soma = thick_cells(pixels > 0, 0.5)
    else:
        is_soma = thick_cells(pixels, levels.background + levels.signal / 2)
    return Findings(curves, np.argwhere(is_soma).astype(np.int32))
