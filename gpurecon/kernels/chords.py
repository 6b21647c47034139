"""Lengths of random chords through a closed mesh, by batched ray casting.

Faces are grouped into small patches. One product finds the patches whose bounding spheres a ray
meets, and a second finds on which side of each of their edges it passes (Plücker coordinates).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from gpurecon.errors import InputError
from gpurecon.kernels.cpu.chords import find_hits
from gpurecon.kernels.inputs import as_points, as_tensor
from gpurecon.kernels.selection import ascending, true_places
from gpurecon.runtime.compiled import over_ranges
from gpurecon.runtime.devices import halving_on_oom

_ROW_WIDTH = 64  # rays in a packed row
_RAY_FACES_AT_ONCE = 1 << 20  # a chunk's rays, times the faces in a patch; bounds memory
_RAYS_PER_THREAD = 500  # for fewer, waking a thread takes longer than the work
_PATCHES_PER_ROOT_FACE = 1.4  # there are about this many patches, times √(number of faces)
_MIN_SINE = 1e-4  # of a ray's angle to a face; below it, float32 cannot tell the side
_TICKS = 1 << 24  # positions along a ray are integers, with so many per half width of the mesh


def chord_lengths(vertices: Any, faces: Any, rays: int, seed: int = 0) -> torch.Tensor:
    """Return the length of every stretch of ``rays`` random lines that lies inside the mesh.

    Each line goes through two points drawn evenly on the surface. It gives several chords where the
    mesh is concave, and none if it lies in a face's plane. The faces must all wind the same way.
    The result is float32, on the device of the (n, 3) ``vertices``.

    Parameters
    ----------
    vertices, faces
        (n, 3) and (m, 3), of a closed mesh.
    rays
        How many lines to draw.
    seed
        The seed of the random draws.

    Returns
    -------
    A 1-D tensor.

    References
    ----------
    SpineTool: Pchitskaya et al. 2023, Scientific Reports.

    Examples
    --------
    >>> corners = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
    >>> lengths = chord_lengths(corners, [[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]], 1000)
    >>> bool(0 < lengths.min() < lengths.max() < 2**0.5)
    True
    """
    vertices = as_points(vertices, "vertices", 3)
    faces = as_tensor(faces, torch.int64, vertices)
    if faces.ndim != 2 or faces.shape[1] != 3 or len(faces) < 4 or rays < 1:
        raise InputError(f"chords need (m, 3) faces, m ≥ 4, and a ray; got {tuple(faces.shape)}")
    if ((faces < 0) | (faces >= len(vertices))).any():
        raise InputError(f"faces must hold rows of the {len(vertices)} vertices")
    centred = vertices - vertices.mean(0)
    scale = centred.abs().max().clamp(min=1e-300)
    patches = Patches.of((centred / scale).float()[faces])
    starts, directions = patches.random_lines(rays, seed)

    def cast(step: int) -> torch.Tensor:
        parts = zip(starts.split(step, 1), directions.split(step, 1), strict=True)
        return torch.cat([patches.chords(*part) for part in parts])

    return halving_on_oom(cast, _RAY_FACES_AT_ONCE // patches.size) * scale.float()


@dataclass(frozen=True)
class Patches:
    """A mesh within the cube from -1 to 1, with its faces grouped into compact patches.

    Vectors are columns here, (3, n), so that each operation runs along the long axis.

    Attributes
    ----------
    size
        The number of faces in each patch. A patch's faces are consecutive.
    corners : (3 corners, 3, faces)
    normals : (3, faces)
        They point outwards, and their length is twice the face's area.
    spheres : (4, patches)
        The centre and the squared radius of each patch's bounding sphere.
    edges : (patches, 3 × size, 6)
        The Plücker coordinates of each face's first edge, then of the second, then of the third.
    """

    size: int
    corners: torch.Tensor
    normals: torch.Tensor
    spheres: torch.Tensor
    edges: torch.Tensor

    @classmethod
    def of(cls, corners: torch.Tensor) -> Patches:
        """Group the triangles with (faces, 3 corners, 3) ``corners`` into patches."""
        levels = max(round(math.log2(_PATCHES_PER_ROOT_FACE * len(corners) ** 0.5)), 1)
        size = -(-len(corners) // 2**levels)
        slots = torch.arange(size * 2**levels, device=corners.device)
        # Some faces appear twice, to fill the patches. The repeat gets no normal, and so no hit.
        rows = slots * len(corners) // len(slots)
        is_first = torch.ones_like(slots, dtype=torch.bool)
        is_first[1:] = rows[1:] != rows[:-1]
        centroids = corners.mean(1)[rows]
        for level in range(levels):  # halve every group across its longest side
            groups = centroids[slots].reshape(2**level, -1, 3)
            axis = (groups.amax(1) - groups.amin(1)).argmax(1)[:, None, None]
            order = torch.take_along_dim(groups, axis, 2)[:, :, 0].argsort(dim=1, stable=True)
            slots = slots.reshape(order.shape).gather(1, order).flatten()
        corners = corners[rows[slots]]

        points = corners.reshape(-1, 3 * size, 3)
        centres = (points.amax(1) + points.amin(1)) / 2
        squared_radii = (points - centres[:, None]).square().sum(2).amax(1) + 1e-5
        spheres = torch.cat([centres.T, squared_radii[None]])

        corners = corners.permute(1, 2, 0).contiguous()
        a, b, c = corners
        normals = _cross(b - a, c - a) * is_first[slots]
        normals = normals * (normals * a).sum().sign()  # outwards, by the sign of the volume
        edges = torch.stack([torch.cat([_cross(p, q), q - p]) for p, q in ((a, b), (b, c), (c, a))])
        edges = edges.reshape(3, 6, -1, size).permute(2, 0, 3, 1).reshape(-1, 3 * size, 6)
        return cls(size, corners, normals, spheres, edges)

    def random_lines(self, count: int, seed: int) -> tuple[torch.Tensor, torch.Tensor]:
        """Draw ``count`` lines, each through two uniformly random points of the surface.

        Returns each line's point nearest to the origin and its unit direction, both (3, n). Lines
        that graze the face at either point are dropped, so n may be less than ``count``.
        """
        rng = np.random.default_rng(seed)
        draws = rng.random((3, 2 * count), np.float32)
        draws[0].sort()  # sorted values are much faster to search for; the shuffle undoes the order
        face_draw, u, v = torch.from_numpy(draws).to(self.corners.device)
        shuffle = torch.from_numpy(rng.permutation(2 * count)).to(face_draw.device)

        # Choose faces in proportion to their area, and a uniform point in each.
        areas = self.normals.norm(dim=0)
        cumulative = areas.cumsum(0, dtype=torch.float64)
        face = torch.searchsorted(cumulative, face_draw * cumulative[-1], right=True)
        face = face.clamp(max=len(areas) - 1).index_select(0, shuffle)
        a, b, c = _take_columns(self.corners.flatten(0, 1), face).chunk(3)
        points, ends = (a + u.sqrt() * (b - a + v * (c - b))).chunk(2, 1)
        directions = ends - points
        directions = directions * directions.square().sum(0).clamp(min=1e-30).rsqrt()

        normals = _take_columns(self.normals / areas.clamp(min=1e-30), face).reshape(3, 2, count)
        sines = (normals * directions[:, None]).sum(0).abs()  # (2 ends, count)
        kept = true_places(sines.amin(0) > _MIN_SINE)
        points = _take_columns(points, kept)
        directions = _take_columns(directions, kept)
        return points - directions * (points * directions).sum(0), directions

    def chords(self, starts: torch.Tensor, directions: torch.Tensor) -> torch.Tensor:
        """Return the lengths of all chords of lines from `random_lines`, ordered by line."""
        lines = torch.cat([directions, _cross(starts, directions)])  # Plücker coordinates
        ray, face = (self._hits_on_cpu if lines.is_cpu else self._hits)(starts, lines)
        normals = _take_columns(self.normals, face)
        facing = (normals * _take_columns(directions, ray)).sum(0)
        offsets = _take_columns(self.corners[0], face) - _take_columns(starts, ray)
        along = ((normals * offsets).sum(0) / facing).nan_to_num(0).clamp(-2, 2)
        # Each hit becomes one integer: the ray, then the position along it, and in the lowest bit
        # whether the ray enters the mesh. Sorting those orders the hits along each ray. A hit that
        # is parallel to its face is moved far behind the others.
        ticks = torch.where(facing == 0, 6 * _TICKS, (along * _TICKS).long() + 2 * _TICKS)
        keys = ascending((ray * 64 * _TICKS + 2 * ticks) + (facing <= 0))
        # A chord runs from an entry to an exit right after it. Hits cannot simply be paired off,
        # because a ray through an edge enters twice.
        steps = keys.diff()
        is_entry_then_exit = (keys[:-1] & steps & 1).bool()
        # A tiny step is rounding at an edge, and a huge one leads to another ray or a parallel hit.
        is_chord = is_entry_then_exit & (steps > 32) & (steps < 8 * _TICKS)
        return (steps.index_select(0, true_places(is_chord)) + 1) / (2.0 * _TICKS)

    def _hits_on_cpu(self, starts: torch.Tensor, lines: torch.Tensor) -> torch.Tensor:
        """Return the same as `_hits`, as the rows of one tensor, from a compiled loop."""
        arrays = (t.contiguous().numpy() for t in (starts, lines, self.spheres, self.edges))
        parts = over_ranges(find_hits, lines.shape[1], *arrays, least=_RAYS_PER_THREAD)
        return torch.from_numpy(np.concatenate([part.T for part in parts], 1)).contiguous()

    def _hits(self, starts: torch.Tensor, lines: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the (h,) ray and the (h,) face of every intersection with (6, n) ``lines``."""
        ray, patch, filled = self._candidates(starts, lines[:3])
        row_lines = lines.T.contiguous().index_select(0, ray.flatten()).reshape(-1, _ROW_WIDTH, 6)
        sides = self.edges.index_select(0, patch) @ row_lines.mT  # (rows, edges, width)
        first, second, third = sides.chunk(3, 1)
        # A ray hits a face if it passes all three edges on the same side: with the same sign.
        inside = (first * second).clamp_(max=third.mul_(first + second)) >= 0
        hit = true_places(inside.logical_and_(filled[:, None]))
        # Unravel the flat indices into (row, face of the patch, slot). The width is a power of two.
        row_face = hit >> (_ROW_WIDTH.bit_length() - 1)
        slot = hit & (_ROW_WIDTH - 1)
        row = row_face // self.size
        face = row_face + (patch.index_select(0, row) - row) * self.size
        return ray.flatten().index_select(0, row * _ROW_WIDTH + slot), face

    def _candidates(
        self, starts: torch.Tensor, directions: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Find the rays that meet each patch's bounding sphere, and pack them into rows.

        Returns the (rows, width) rays, the (rows,) patch of each row, and a (rows, width) mask of
        the slots that are in use. A patch with many rays fills several rows.
        """
        device = starts.device
        count = starts.shape[1]
        # The product of these terms is |c - start|² - (c · direction)² - r². That is the squared
        # distance from the centre to the line minus r², and is negative where the two meet.
        centres, squared_radii = self.spheres.split(3)
        constant = centres.square().sum(0, keepdim=True) - squared_radii
        spheres = torch.cat(
            [constant, torch.ones_like(constant), centres, _outer_products(centres)]
        )
        norms = starts.square().sum(0, keepdim=True)
        lines = torch.cat(
            [torch.ones_like(norms), norms, -2 * starts, -_outer_products(directions)]
        )
        pairs = true_places((spheres.T @ lines).signbit())  # each is patch × count + ray

        # The pairs of patch p are those from bounds[p] up to bounds[p + 1].
        bounds = torch.searchsorted(
            pairs, torch.arange(spheres.shape[1] + 1, device=device) * count
        )
        row_counts = (bounds.diff() + _ROW_WIDTH - 1) // _ROW_WIDTH
        first_rows = row_counts.cumsum(0) - row_counts
        patch = torch.repeat_interleave(row_counts)
        slots = torch.arange(len(patch) * _ROW_WIDTH, device=device).reshape(-1, _ROW_WIDTH)
        slots += (bounds[:-1] - first_rows * _ROW_WIDTH)[patch, None]  # now indices into `pairs`
        last = bounds[patch + 1, None] - 1
        filled = slots <= last
        ray = pairs.index_select(0, slots.clamp_(max=last).flatten()).reshape(-1, _ROW_WIDTH)
        return ray.sub_(patch[:, None] * count), patch, filled


def _take_columns(vectors: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
    """Return ``vectors[:, index]``."""
    return vectors.gather(1, index.expand(len(vectors), -1))


def _outer_products(vectors: torch.Tensor) -> torch.Tensor:
    """Return the (9, n) flattened outer product of each of (3, n) vectors with itself."""
    return (vectors[:, None] * vectors).flatten(0, 1)


def _cross(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    """Return the cross products of (3, n) vectors.

    Swapping the arguments negates the result exactly, so that no ray slips between two faces.
    """
    return first.roll(-1, 0) * second.roll(1, 0) - first.roll(1, 0) * second.roll(-1, 0)
