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
from gpurecon.kernels.inputs import as_points, as_tensor
from gpurecon.kernels.selection import ascending, true_places
from gpurecon.runtime.devices import halving_on_oom

_ROW_WIDTH = 64  # rays in a packed row
_RAY_FACES_AT_ONCE = 1 << 17  # rays times a patch's faces
_RAY_FACES_AT_ONCE_ON_DEVICE = 1 << 20  # bounds memory
_SIDES_IN_CACHE = 1 << 16  # so that a step stays in the CPU's cache
_PATCHES = 1.4  # times the root of the number of faces
_GRAZING = 1e-4  # a ray's sine against a face, under which float32 cannot tell its side
_TICKS = 1 << 24  # in which places along a ray are counted, to the mesh's half width


def chord_lengths(vertices: Any, faces: Any, rays: int, seed: int = 0) -> torch.Tensor:
    """The length of every stretch of ``rays`` lines that lies inside the mesh.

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
        Of the random draws.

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

    budget = _RAY_FACES_AT_ONCE if vertices.device.type == "cpu" else _RAY_FACES_AT_ONCE_ON_DEVICE
    return halving_on_oom(cast, budget // patches.size) * scale.float()


@dataclass(frozen=True)
class Patches:
    """A mesh within the cube from -1 to 1, its faces in groups of ``size``.

    Vectors are columns here, (3, n), so that each operation runs along the long axis. ``corners``
    are (3 corners, 3, faces), and the outward ``normals`` have twice their faces' area.
    """

    size: int
    corners: torch.Tensor
    normals: torch.Tensor
    spheres: torch.Tensor
    edges: torch.Tensor

    @classmethod
    def of(cls, corners: torch.Tensor) -> Patches:
        """From (faces, 3 corners, 3)."""
        levels = max(round(math.log2(_PATCHES * len(corners) ** 0.5)), 1)
        size = -(-len(corners) // 2**levels)
        slots = torch.arange(size * 2**levels, device=corners.device)
        # Some faces appear twice, to fill the patches. The repeat gets no normal, and so no hit.
        rows = slots * len(corners) // len(slots)
        is_first = torch.ones_like(slots, dtype=torch.bool)
        is_first[1:] = rows[1:] != rows[:-1]
        middles = corners.mean(1)[rows]
        for level in range(levels):  # halve every group across its longest side
            groups = middles[slots].reshape(2**level, -1, 3)
            axis = (groups.amax(1) - groups.amin(1)).argmax(1)[:, None, None]
            order = torch.take_along_dim(groups, axis, 2)[:, :, 0].argsort(dim=1, stable=True)
            slots = slots.reshape(order.shape).gather(1, order).flatten()
        corners = corners[rows[slots]]
        points = corners.reshape(-1, 3 * size, 3)
        centres = (points.amax(1) + points.amin(1)) / 2
        squared = (points - centres[:, None]).square().sum(2).amax(1) + 1e-5
        own = (centres.square().sum(1) - squared)[None]
        spheres = torch.cat([own, torch.ones_like(own), centres.T, _products(centres.T)]).T

        corners = corners.permute(1, 2, 0).contiguous()
        a, b, c = corners
        normals = _cross(b - a, c - a) * is_first[slots]
        normals = normals * (normals * a).sum().sign()
        edges = torch.stack([torch.cat([_cross(p, q), q - p]) for p, q in ((a, b), (b, c), (c, a))])
        edges = edges.reshape(3, 6, -1, size).permute(2, 0, 3, 1).reshape(-1, 3 * size, 6)
        return cls(size, corners, normals, spheres, edges)

    def random_lines(self, count: int, seed: int) -> tuple[torch.Tensor, torch.Tensor]:
        """Each line's point nearest to the origin, and its unit direction."""
        rng = np.random.default_rng(seed)
        draws = rng.random((3, 2 * count), np.float32)
        draws[0].sort()  # which the search is much faster for; the shuffle undoes it
        pick, first, second = torch.from_numpy(draws).to(self.corners.device)
        shuffle = torch.from_numpy(rng.permutation(2 * count)).to(pick.device)
        areas = self.normals.norm(dim=0)
        bounds = areas.cumsum(0, dtype=torch.float64)
        face = torch.searchsorted(bounds, pick * bounds[-1], right=True).clamp(max=len(areas) - 1)
        face = face.index_select(0, shuffle)
        a, b, c = _columns(self.corners.flatten(0, 1), face).chunk(3)
        points, ends = (a + first.sqrt() * (b - a + second * (c - b))).chunk(2, 1)
        directions = ends - points
        directions = directions * directions.square().sum(0).clamp(min=1e-30).rsqrt()
        upright = _columns(self.normals / areas.clamp(min=1e-30), face).reshape(3, 2, count)
        rows = true_places((upright * directions[:, None]).sum(0).abs().amin(0) > _GRAZING)
        points, directions = _columns(points, rows), _columns(directions, rows)
        return points - directions * (points * directions).sum(0), directions

    def chords(self, starts: torch.Tensor, directions: torch.Tensor) -> torch.Tensor:
        """Of lines given as `random_lines` gives them, line by line."""
        ray, face = self._hits(starts, directions)
        normals = _columns(self.normals, face)
        facing = (normals * _columns(directions, ray)).sum(0)
        offsets = _columns(self.corners[0], face) - _columns(starts, ray)
        along = ((normals * offsets).sum(0) / facing).nan_to_num(0).clamp(-2, 2)
        # One key holds the ray, the place, and whether it enters. A hit edge-on goes to the back.
        ticks = torch.where(facing == 0, 6 * _TICKS, (along * _TICKS).long() + 2 * _TICKS)
        keys = ascending((ray * 64 * _TICKS + 2 * ticks) + (facing <= 0))
        # From an entry to the exit right after it: a ray that hits an edge enters twice.
        steps = keys.diff()
        is_chord = (keys[:-1] & steps & 1).bool() & (steps > 32) & (steps < 8 * _TICKS)
        return (steps.index_select(0, true_places(is_chord)) + 1) / (2.0 * _TICKS)

    def _hits(
        self, starts: torch.Tensor, directions: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        ray, patch, filled = self._candidates(starts, directions)
        lines = torch.cat([directions, _cross(starts, directions)]).T.contiguous()
        on_cpu = ray.device.type == "cpu"
        step = max(_SIDES_IN_CACHE // (self.size * _ROW_WIDTH) if on_cpu else len(ray), 1)
        inside = torch.empty((len(ray), self.size, _ROW_WIDTH), dtype=torch.bool, device=ray.device)
        for start in range(0, len(ray), step):
            rows = slice(start, start + step)
            met = lines.index_select(0, ray[rows].flatten()).reshape(-1, _ROW_WIDTH, 6)
            first, second, third = (self.edges.index_select(0, patch[rows]) @ met.mT).chunk(3, 1)
            # On the same side of all three edges.
            inside[rows] = (first * second).clamp_(max=third.mul_(first + second)).ge_(0)
        hit = true_places(inside.logical_and_(filled[:, None]))
        row_face, slot = hit >> (_ROW_WIDTH.bit_length() - 1), hit & (_ROW_WIDTH - 1)
        row = row_face // self.size
        face = row_face + (patch.index_select(0, row) - row) * self.size
        return ray.flatten().index_select(0, row * _ROW_WIDTH + slot), face

    def _candidates(
        self, starts: torch.Tensor, directions: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Rows of rays that meet one patch's sphere, that patch, and which slots are in use."""
        own, count = starts.square().sum(0, keepdim=True), starts.shape[1]
        lines = torch.cat([torch.ones_like(own), own, -2 * starts, -_products(directions)])
        pairs = true_places((self.spheres @ lines).signbit())
        bounds = torch.searchsorted(
            pairs, torch.arange(len(self.spheres) + 1, device=own.device) * count
        )
        rows = (bounds.diff() + _ROW_WIDTH - 1) // _ROW_WIDTH
        patch = torch.repeat_interleave(rows)
        slots = torch.arange(len(patch) * _ROW_WIDTH, device=own.device).reshape(-1, _ROW_WIDTH)
        slots += (bounds[:-1] - (rows.cumsum(0) - rows) * _ROW_WIDTH)[patch, None]
        last = bounds[patch + 1, None] - 1
        filled = slots <= last
        ray = pairs.index_select(0, slots.clamp_(max=last).flatten()).reshape(-1, _ROW_WIDTH)
        return ray.sub_(patch[:, None] * count), patch, filled


def _columns(vectors: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
    return vectors.gather(1, index.expand(len(vectors), -1))


def _products(vectors: torch.Tensor) -> torch.Tensor:
    return (vectors[:, None] * vectors).flatten(0, 1)


def _cross(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    """Exactly negated when its arguments swap, so that no ray slips between two faces."""
    return first.roll(-1, 0) * second.roll(1, 0) - first.roll(1, 0) * second.roll(-1, 0)
