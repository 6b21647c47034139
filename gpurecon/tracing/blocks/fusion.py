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
    """Keep what lies in ``core`` or just beyond, so a neurite along a face is in both blocks."""
    half_sides = np.divide(box_shape(core), 2)
    centre = box_origin(core) - 0.5 + half_sides
    beyond = (np.abs(curves.points - centre) - half_sides).max(1)  # negative inside
    pieces, beyond = curves.keep(beyond < OVERLAP_VOX), beyond[beyond < OVERLAP_VOX]
    # A piece that never comes close to the core is whole in the neighbour, and in shreds here.
    comes_close = np.bincount(pieces.curve, beyond < 1) > 0
    return pieces.keep(comes_close[pieces.curve])


def fuse_blocks(blocks: Sequence[Curves], block_size: int) -> Curves:
    """Make one set of centrelines from those of each block.

    Where blocks overlap, the one that is listed first keeps its cable. The ends that this leaves
    near the faces are linked by the assignment model. Only nodes near faces are looked at.

    Parameters
    ----------
    blocks
        Each block's centrelines, all counted from the first voxel of the image that was cut into
        blocks.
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
    is_kept = _without_second_copies(curves, block, block_size)
    curves, block = curves.keep(is_kept), block[is_kept]
    if not len(curves):
        return curves
    return curves.linked(_links_across_faces(curves, block, block_size)).resampled()


def _without_second_copies(curves: Curves, block: np.ndarray, block_size: int) -> np.ndarray:
    """Return a mask without the nodes that an earlier block has too, and the scraps this leaves."""
    near = np.flatnonzero(_is_near_a_face(curves.points, block_size, OVERLAP_VOX + _SAME_VOX))
    twins = near[KDTree(curves.points[near]).query_pairs(_SAME_VOX, output_type="ndarray")]
    twins = twins[block[twins[:, 0]] != block[twins[:, 1]]]
    is_kept = np.ones(len(block), bool)
    is_kept[twins.max(1)] = False  # the higher row is of the later block
    piece = curves.keep(is_kept).curve
    is_kept[is_kept] = (np.bincount(piece) >= _SCRAP_NODES)[piece]
    return is_kept


def _links_across_faces(curves: Curves, block: np.ndarray, block_size: int) -> np.ndarray:
    """Return the (m, 2) ends of different blocks that the assignment links (eq. 54)."""
    ends = curves.ends.ravel()
    tips, block = curves.points[ends], block[ends]
    headings = curves.headings(_HEADING_NODES, skip=1).reshape(-1, 3)
    near = np.flatnonzero(_is_near_a_face(tips, block_size, OVERLAP_VOX + _REACH_VOX))
    pairs = near[KDTree(tips[near]).query_pairs(_REACH_VOX, output_type="ndarray")]
    pairs = pairs[block[pairs[:, 0]] != block[pairs[:, 1]]]

    first, second = pairs.T
    chord = tips[second] - tips[first]
    costs = norm(chord) * (2 + dot(headings[first], headings[second]))  # least for ends that face
    costs[dot(chord, headings[first] - headings[second]) < 0] = np.inf  # back to back
    return pairs[pair_off(pairs, costs, _NO_LINK_COST)]


def _is_near_a_face(points: np.ndarray, block_size: int, reach: float) -> np.ndarray:
    """Return which points lie within ``reach`` of a face between blocks, on either side."""
    return ((points + 0.5 + reach) % block_size).min(1) < 2 * reach
