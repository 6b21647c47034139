"""Fusing the centrelines of neighbouring blocks (PointTree, eq. 54–58)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from gpurecon.graphs.assignment import pair_off
from gpurecon.structures.boxes import Box, box_origin, box_shape
from gpurecon.structures.curves import Curves, dot, norm

OVERLAP_VOX = 3  # more than a centreline differs between two blocks
_SAME_VOX = 1.2  # fitted: two blocks' nodes this close are one
_SCRAP_NODES = 3  # a shorter remnant has no direction
_HEADING_NODES = 7  # about a column and a half
_REACH_VOX = 6.0  # twice the overlap
_NO_LINK_COST = 9.0  # fitted: eq. 54's, for this shorter reach


def clip_to_block(curves: Curves, core: Box) -> Curves:
    """What lies in ``core`` or just beyond it, so that a neurite along a face is in both blocks."""
    half = np.divide(box_shape(core), 2)
    beyond = (np.abs(curves.points - (box_origin(core) - 0.5 + half)) - half).max(1)
    pieces, beyond = curves.keep(beyond < OVERLAP_VOX), beyond[beyond < OVERLAP_VOX]
    # A piece that never comes close to the core is whole in the neighbour, and in shreds here.
    return pieces.keep((np.bincount(pieces.curve, beyond < 1) > 0)[pieces.curve])


def fuse_blocks(blocks: Sequence[Curves], block_size: int) -> Curves:
    """One set of centrelines from those of each block, in a fixed order of blocks.

    Where blocks overlap, the earlier one's cable stands. The ends that this leaves near the faces
    are linked by the assignment model. Only nodes near faces are looked at.

    Parameters
    ----------
    blocks
        Each block's centrelines, in the volume's voxels.
    block_size
        Their side.

    Returns
    -------
    `Curves`.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    curves = Curves.join(blocks)
    if not len(curves):
        return curves
    block = np.repeat(np.arange(len(blocks)), [len(part.curve) for part in blocks])
    rows = np.flatnonzero(_near_faces(curves.points, block_size, OVERLAP_VOX + _SAME_VOX))
    twins = rows[KDTree(curves.points[rows]).query_pairs(_SAME_VOX, output_type="ndarray")]
    keep = np.ones(len(block), bool)
    keep[twins[block[twins[:, 0]] != block[twins[:, 1]]].max(1)] = False
    pieces = curves.keep(keep)
    keep[keep] = (np.bincount(pieces.curve) >= _SCRAP_NODES)[pieces.curve]
    curves, block = curves.keep(keep), block[keep]
    if not len(curves):
        return curves

    rows, headings = curves.ends.ravel(), curves.headings(_HEADING_NODES, 1).reshape(-1, 3)
    tips, block = curves.points[rows], block[rows]
    loose = np.flatnonzero(_near_faces(tips, block_size, OVERLAP_VOX + _REACH_VOX))
    pairs = loose[KDTree(tips[loose]).query_pairs(_REACH_VOX, output_type="ndarray")]
    first, second = pairs[block[pairs[:, 0]] != block[pairs[:, 1]]].T
    chord = tips[second] - tips[first]
    costs = norm(chord) * (2 + dot(headings[first], headings[second]))
    costs[dot(chord, headings[first] - headings[second]) < 0] = np.inf  # back to back
    pairs = np.column_stack([first, second])
    return curves.linked(pairs[pair_off(pairs, costs, _NO_LINK_COST)]).resampled()


def _near_faces(points: np.ndarray, block_size: int, reach: float) -> np.ndarray:
    return ((points + 0.5 + reach) % block_size).min(1) < 2 * reach
