"""All that tracing takes from voxels: centrelines, and the cells that may be soma."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpurecon.assembly.frame import Frame
from gpurecon.fields.cues import follow_trails, with_cues
from gpurecon.fields.maker import Maps
from gpurecon.fields.radii import measure_radii
from gpurecon.fields.recipe import FieldRecipe
from gpurecon.fields.somas import (
    marked_cells,
    round_somas,
    separate_somas,
    somas_at,
    star_cells,
    thick_cells,
    without_glare,
)
from gpurecon.structures.boxes import Box, box_origin, box_shape, is_within
from gpurecon.structures.curves import Curves
from gpurecon.structures.somas import SUPERVOXEL_VOX


@dataclass(frozen=True)
class Findings:
    """In working voxels: ``curves``, the faint ``trails`` beyond their ends, and ``soma_cells``.

    Those are (m, 3) indices of cells of `SUPERVOXEL_VOX` a side.
    """

    curves: Curves
    soma_cells: np.ndarray
    trails: Curves

    @classmethod
    def nothing(cls) -> Findings:
        return cls(Curves.join([]), np.zeros((0, 3), np.int32), Curves.join([]))

    @classmethod
    def for_somas(cls, blocks: Iterable[Findings]) -> Findings:
        """All that `frame` needs to find the somas of many blocks: theirs, and the cable there."""
        chosen = [cls.nothing(), *(block for block in blocks if len(block.soma_cells))]
        cells = np.concatenate([block.soma_cells for block in chosen])
        return cls(Curves.join([block.curves for block in chosen]), cells, Curves.join([]))

    def __bool__(self) -> bool:
        return bool(len(self.curves) or len(self.soma_cells))

    def moved(self, offset: np.ndarray) -> Findings:
        curves, trails = (replace(c, points=c.points + offset) for c in (self.curves, self.trails))
        return Findings(
            curves, (self.soma_cells + offset // SUPERVOXEL_VOX).astype(np.int32), trails
        )

    def within(self, box: Box) -> Findings:
        """With only the soma cells that overlap ``box``, and the trails in it."""
        trails = self.trails.keep(is_within(self.trails.points, box))
        corners = self.soma_cells * SUPERVOXEL_VOX - box_origin(box)
        overlaps = ((corners > -SUPERVOXEL_VOX) & (corners < box_shape(box))).all(1)
        return replace(self, soma_cells=self.soma_cells[overlaps], trails=trails)

    def frame(
        self,
        recipe: FieldRecipe,
        shape: Sequence[int],
        points: np.ndarray | None = None,
    ) -> Frame:
        """The working volume with its somas: those at the user's ``points``, or those found."""
        is_plane = shape[0] == 1
        if recipe.finds_somas or recipe.method == "field":
            somas = separate_somas(self.soma_cells)
        else:
            somas = round_somas(self.soma_cells, self.curves)
        somas = somas.in_plane() if is_plane else somas
        if points is not None:
            somas = somas_at(points, somas)
        return Frame(shape, 1 / recipe.flatness, somas, self.trails, recipe.noise)


def read_maps(curves: Curves, maps: Maps, pixels: np.ndarray, recipe: FieldRecipe) -> Findings:
    """The findings around the centrelines of the maps that a recipe made of ``pixels``."""
    levels = recipe.levels
    trails = follow_trails(curves, maps.field)
    if len(trails):
        trails = with_cues(measure_radii(trails, pixels, levels.bright), maps)
    if maps.soma is not None:
        cells = marked_cells(maps.soma)
        if len(pixels) > 1:
            cells = without_glare(cells, pixels, levels.background)
        cells = np.vstack([cells, star_cells(curves, len(pixels) == 1)])
    elif recipe.method == "field":
        cells = star_cells(curves, len(pixels) == 1)
    elif recipe.method == "mask":
        cells = np.argwhere(thick_cells(pixels > 0, 0.5))
    else:
        cells = np.argwhere(thick_cells(pixels, levels.background + levels.signal / 2))
    return Findings(with_cues(curves, maps), cells.astype(np.int32), trails)
