"""A label image from the spines' meshes, so that it follows every correction to them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gpurecon.structures.boxes import Occupancy
from gpurecon.structures.mesh import Mesh
from gpurecon.structures.volume import Volume
from gpurecon.structures.voxels import Voxels

_CHUNK_VOX = (64, 64, 64)  # the label image tells in which such chunks it holds anything
# Each column of voxels is shifted by this much along y and x, so that it meets no edge exactly.
_NUDGE_VOX = np.array([1e-5, 1e-5 * 2**0.5])


def label_image(meshes: Sequence[Mesh], labels: np.ndarray, image: Volume) -> Volume:
    """Return a lazy image like ``image``, with each closed mesh's label at the voxels inside it.

    The meshes are in µm. One that encloses no voxel's centre gets the voxel nearest to its middle.
    """
    keys = [np.zeros(0, np.int64)]
    for mesh in meshes:
        vertices = (mesh.vertices - image.offset("um")) / image.full_voxel_size
        voxels = _voxels_inside(vertices[mesh.faces])
        if not len(voxels):
            voxels = vertices.mean(0, keepdims=True).round().astype(np.int64)
        voxels = voxels[((voxels >= 0) & (voxels < image.shape)).all(1)]
        keys.append(np.ravel_multi_index(tuple(voxels.T), image.shape))
    values = np.repeat(labels, [len(own) for own in keys[1:]])
    values = values.astype(np.uint16 if labels.max(initial=0) < 2**16 else np.uint32)
    distinct, first = np.unique(np.concatenate(keys), return_index=True)
    painted = Voxels(image.shape, distinct)
    chunks = np.unique(painted.points // _CHUNK_VOX, axis=0)
    occupancy = partial(Occupancy, _CHUNK_VOX, chunks)
    return image.like(replace(painted.as_array(values[first]), occupancy=occupancy))


def _voxels_inside(corners: np.ndarray) -> np.ndarray:
    """Return the (n, 3) voxels inside a closed mesh whose faces have (m, 3, 3) ``corners``.

    Along each column of voxels, a face that is crossed adds or takes 1, by the way that it faces.
    """
    origin = np.floor(corners.min((0, 1))).astype(np.int64) - 1
    corners = corners - origin - (0, *_NUDGE_VOX)
    face, columns = _columns_in_boxes(corners[:, :, 1:])

    # The barycentric weight of each corner is the area between the column and the other two.
    y, x = (corners[face, :, 1:] - columns[:, None]).transpose(2, 0, 1)  # each is (k, 3)
    weights = np.roll(y, -1, 1) * np.roll(x, 1, 1) - np.roll(x, -1, 1) * np.roll(y, 1, 1)
    is_hit = (weights > 0).all(1) | (weights < 0).all(1)
    weights = weights[is_hit]
    depths = (weights * corners[face[is_hit], :, 0]).sum(1) / weights.sum(1)

    crossings = np.zeros(np.ceil(corners.max((0, 1))).astype(int) + 2, np.int32)
    signs = np.sign(weights[:, 0]).astype(np.int32)
    np.add.at(crossings, (np.ceil(depths).astype(int), *columns[is_hit].T), signs)
    return np.argwhere(crossings.cumsum(0)) + origin


def _columns_in_boxes(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the whole-numbered points in the box around each of (m, 3, 2) triangles.

    Returns each one's (k,) triangle and its (k, 2) coordinates.
    """
    first = np.ceil(corners.min(1)).astype(np.int64)
    sides = np.floor(corners.max(1)).astype(np.int64) - first + 1
    counts = sides.prod(1)
    triangle = np.repeat(np.arange(len(corners)), counts)
    rank = np.arange(len(triangle)) - np.repeat(counts.cumsum() - counts, counts)  # in its box
    return triangle, first[triangle] + np.column_stack(np.divmod(rank, sides[triangle, 1]))
