"""Handing an image's results to the assembly, and taking its trees back to the image's voxels."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gpurecon.assembly.frame import Frame
from gpurecon.assembly.model.join_model import JoinModel
from gpurecon.fields.block_result import BlockResult
from gpurecon.fields.given_points import ON_VOX, with_given_points
from gpurecon.fields.plan import FieldPlan
from gpurecon.fields.somas import round_somas, separate_somas
from gpurecon.imaging.scale import Resampling
from gpurecon.io.points import Markers
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest


def make_frame(
    results: BlockResult | Iterable[BlockResult],
    plan: FieldPlan,
    shape: Sequence[int],
    model: JoinModel | None = None,
    given_somas: Markers | None = None,
    seeds: Markers | None = None,
) -> Frame:
    """Return the frame of a working image of that ``shape``, with its somas.

    ``results`` are the whole image's, or those of all its blocks. The trails of blocks are not put
    into the frame, as they stay with their centrelines. ``given_somas`` and ``seeds`` are the
    user's points in working voxels; see `with_given_points`.
    """
    blocks = [results] if isinstance(results, BlockResult) else list(results)
    whole = results if isinstance(results, BlockResult) else _parts_with_somas(blocks)
    if plan.network_marks_somas or plan.method == "field":
        somas = separate_somas(whole.soma_marks)
    else:
        somas = round_somas(whole.soma_marks, whole.curves)
    if shape[0] == 1:
        somas = somas.in_plane()
    somas = with_given_points(somas, _curves_near(blocks, seeds), given_somas, seeds)
    anisotropy = 1 / plan.inverse_anisotropy
    return Frame(shape, anisotropy, somas, whole.trails, plan.relative_noise, model)


def in_image_voxels(forest: Forest, resampling: Resampling) -> Forest:
    """Convert a forest from working voxels to those of the image."""
    pixel_factor = np.sqrt(resampling.factors[1:].prod())
    points = resampling.to_source(forest.points)
    return replace(forest, points=points, radii=forest.radii * pixel_factor)


def _curves_near(blocks: Sequence[BlockResult], seeds: Markers | None) -> Curves:
    """Gather the centrelines of the blocks whose cable may come near a seed."""
    if seeds is None:
        return Curves.join([])

    def is_near(points: np.ndarray) -> bool:
        low, high = points.min(0) - ON_VOX, points.max(0) + ON_VOX
        return bool(((seeds.points >= low) & (seeds.points <= high)).all(1).any())

    return Curves.join([b.curves for b in blocks if len(b.curves) and is_near(b.curves.points)])


def _parts_with_somas(blocks: Iterable[BlockResult]) -> BlockResult:
    """Gather the soma marks of all blocks, and the centrelines of the blocks that have any."""
    marked = [BlockResult.empty(), *(block for block in blocks if len(block.soma_marks))]
    marks = np.concatenate([block.soma_marks for block in marked])
    return BlockResult(Curves.join([block.curves for block in marked]), Curves.join([]), marks)
