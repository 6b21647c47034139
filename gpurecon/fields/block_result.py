"""All that the tracer takes from the voxels of one block, or of an image in one piece."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpurecon.fields.cues import follow_trails, with_cues
from gpurecon.fields.maps import Maps
from gpurecon.fields.plan import FieldPlan
from gpurecon.fields.radii import measure_radii
from gpurecon.fields.soma_marks import soma_marks
from gpurecon.structures.curves import Curves


@dataclass(frozen=True)
class BlockResult:
    """The centrelines and soma marks of a block. It counts as false if it has neither.

    Positions count from the first of the pixels that were traced. `tracing.blocks.job` then moves
    those of a block into the whole working image.

    Attributes
    ----------
    curves
        The centrelines, in working voxels.
    trails
        The faint ridges beyond their ends; see `Frame.trails`.
    soma_marks : (m, 3) int32
        The indices of the supervoxels that look like soma. They become somas only once all blocks
        are done, as one soma may lie in several.
    """

    curves: Curves
    trails: Curves
    soma_marks: np.ndarray

    @classmethod
    def empty(cls) -> BlockResult:
        return cls(Curves.join([]), Curves.join([]), np.zeros((0, 3), np.int32))

    def __bool__(self) -> bool:
        return bool(len(self.curves) or len(self.soma_marks))


def read_maps(curves: Curves, maps: Maps, pixels: np.ndarray, plan: FieldPlan) -> BlockResult:
    """Add the cues and trails to the centrelines of a working image, and mark its somas."""
    trails = follow_trails(curves, maps.field)
    trails = with_cues(measure_radii(trails, pixels, plan.levels.bright), maps)
    marks = soma_marks(curves, maps, pixels, plan)
    return BlockResult(with_cues(curves, maps), trails, marks.astype(np.int32))
