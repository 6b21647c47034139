"""From a working image to its distance field, radii and somas, a tile at a time."""

from __future__ import annotations

import math
import mmap
import sys
from collections import deque
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import torch

from gpurecon.fields.recipe import FieldRecipe, as_field
from gpurecon.fields.ridge import RidgeFilter
from gpurecon.imaging.scale import UNSCALED
from gpurecon.imaging.tiler import Tiling, map_tiles
from gpurecon.imaging.tiling import is_constant
from gpurecon.network.checkpoint import checkpoint_digest, load_network, shipped_checkpoint
from gpurecon.network.inference import Outputs, Skipped, SupervoxelOutputs, outputs_where_needed
from gpurecon.network.supervoxels import box_places, flat_rows
from gpurecon.network.unet import FieldNetwork
from gpurecon.structures.boxes import Box, Tile, box_origin, box_shape, grid_shape, moved_box
from gpurecon.structures.somas import SUPERVOXEL_VOX

MARGIN_VOX = 32  # what lies further away hardly changes a voxel's field
PLANE_TILE_VOX, PLANE_MARGIN_VOX = 1024, 64  # somas are up to twice as wide in a plane
_TILE_VOX = {"network": 256, "ridge": 160, "mask": 160}
_VOXEL_OUTPUTS = ("field", "mask")


@dataclass(frozen=True)
class Maps:
    """The (z, y, x) float32 ``field``, and what else the network knows, for each of `SUPERVOXEL_VOX`³.

    ``soma`` is the logit of lying in one, and ``radius`` the logarithm of the neurite's, in voxels.
    ``fork`` is a probability, and ``direction`` the (6, z, y, x) products of `TANGENT_PAIRS`.
    A plane also has a ``mask``: for each pixel, the probability that it is neuron.
    """

    field: np.ndarray
    soma: np.ndarray | None = None
    radius: np.ndarray | None = None
    fork: np.ndarray | None = None
    direction: np.ndarray | None = None
    mask: np.ndarray | None = None


class FieldMaker:
    """Follows a recipe on one device."""

    def __init__(
        self, recipe: FieldRecipe, device: torch.device, skipped: Skipped = "supervoxels"
    ) -> None:
        self.recipe, self.device, self.skipped = recipe, device, skipped
        self.network, self.stride, self.outputs = None, 1, ["field"]
        if recipe.method == "network":
            path = recipe.checkpoint or str(shipped_checkpoint())
            self.network = _placed_network(path, checkpoint_digest(path), device)
            self.stride = self.network.stride
            self.outputs = list(self.network.outputs)
        is_2d = self.network is not None and self.network.dims == 2
        self.side = PLANE_TILE_VOX if is_2d else _TILE_VOX.get(recipe.method, 0)
        self.margin = self.stride * -(-(PLANE_MARGIN_VOX if is_2d else MARGIN_VOX) // self.stride)

    def __call__(self, pixels: np.ndarray, progress: bool = False) -> Maps:
        """The maps of a (z, y, x) array in memory."""
        if self.recipe.method == "field":
            return Maps(as_field(pixels))
        maps = {name: _blank(name, pixels.shape) for name in self.outputs}
        tiling = Tiling(self._side_for(pixels.shape), self.margin, multiple=self.stride)
        work = partial(self._fill, maps)
        deque(map_tiles(work, pixels, tiling, label="field", progress=progress), maxlen=0)
        return Maps(**maps)

    def _side_for(self, shape: tuple[int, ...]) -> int:
        """A thin stack gets wider tiles of the same volume, and so fewer margins."""
        outer = self.side + 2 * self.margin
        widening = math.sqrt(outer / shape[0]) if 1 < shape[0] < outer else 1
        return round(outer * widening) - 2 * self.margin

    def _fill(self, maps: dict[str, np.ndarray], pixels: np.ndarray, tile: Tile) -> None:
        """Write each map's part of the tile's core."""
        if self.recipe.method == "mask" and self.recipe.scale == UNSCALED:
            pixels = pixels > 0  # a resampled mask holds shares of a voxel already
        if is_constant(pixels):
            return
        box = self._occupied(pixels)
        spans = zip(box, tile.inner, strict=True)
        kept = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in spans)
        if min(box_shape(kept)) <= 0:
            return
        inner, outer = moved_box(kept, -box_origin(box)), moved_box(kept, box_origin(tile.outer))
        recipe, pixels = self.recipe, pixels[box]
        if self.network is None:
            ridges = RidgeFilter(recipe.levels, recipe.flatness, recipe.floor)
            torch.from_numpy(maps["field"][outer]).copy_(ridges(pixels, self.device)[inner])
            return
        found = outputs_where_needed(self.network, recipe.levels, pixels, self.device, self.skipped)
        if isinstance(found, SupervoxelOutputs):
            _write_cells(found, inner, maps, outer)
        else:
            for name, values in _as_maps(found).items():
                part = maps[name][_box_for(name, outer)]
                torch.from_numpy(part).copy_(values[_box_for(name, inner)])

    def _occupied(self, pixels: np.ndarray) -> Box:
        """The box around what is neither zero nor missing: in a sparse store, little of a tile."""
        faces = (pixels.swapaxes(0, axis)[end] for axis in range(3) for end in (0, -1))
        if self.skipped == "nothing" or all(_is_used(face).any() for face in faces):
            return tuple(slice(0, size) for size in pixels.shape)
        box, is_used = [], _is_used(pixels)
        plane = np.asarray(is_used.any(0))
        profiles = is_used.any((1, 2)), plane.any(1), plane.any(0)
        for size, along in zip(pixels.shape, profiles, strict=True):
            used = np.flatnonzero(along)
            start = max(used[0] - self.margin, 0)
            stop = min(used[-1] + self.margin, size)
            box.append(slice(start - start % self.stride, stop))
        return tuple(box)


def _is_used(pixels: np.ndarray) -> np.ndarray:
    return (pixels != 0) & np.isfinite(pixels) if pixels.dtype.kind == "f" else pixels != 0


def _blank(name: str, shape: tuple[int, ...]) -> np.ndarray:
    """The map of that name for an image in which nothing is found."""
    if name in _VOXEL_OUTPUTS:
        return np.zeros(shape, np.float32)
    cells = grid_shape(shape, SUPERVOXEL_VOX)
    if name == "soma":
        return np.full(cells, -np.inf, np.float32)
    if name == "direction":
        return _untouched((6, *cells), np.float16)
    return _untouched(cells, np.float32)


def _untouched(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Zeros that are used in few places. On Linux, NumPy's would clear a huge page for each."""
    if sys.platform != "linux":
        return np.zeros(shape, dtype)
    memory = mmap.mmap(-1, math.prod(shape) * np.dtype(dtype).itemsize, access=mmap.ACCESS_COPY)
    return np.frombuffer(memory, dtype).reshape(shape)


@lru_cache(maxsize=2)
def _placed_network(path: str, digest: str, device: torch.device) -> FieldNetwork:
    """Loaded again only when the file has changed."""
    network = load_network(path)
    network.place(device)
    return network


def _as_maps(outputs: Outputs) -> Outputs:
    maps = {name: values.squeeze(0) for name, values in outputs.items()}
    if len(maps.get("direction", ())) == 3:  # of a plane
        yy, xx, yx = maps["direction"]
        maps["direction"] = torch.stack([0 * yy, yy, xx, 0 * yy, 0 * yy, yx])
    return maps | {n: maps[n].sigmoid_() for n in (*_VOXEL_OUTPUTS, "fork") if n in maps}


def _write_cells(
    found: SupervoxelOutputs, inner: Box, maps: dict[str, np.ndarray], outer: Box
) -> None:
    """Write the cells in a tile's box ``inner`` to the box ``outer`` of the whole maps."""
    places = found.places - found.places.new_tensor(box_origin(inner) // SUPERVOXEL_VOX)
    is_inside = (places >= 0) & (
        places < places.new_tensor(grid_shape(box_shape(inner), SUPERVOXEL_VOX))
    )
    inside = is_inside.all(1).nonzero()[:, 0]
    places = places[inside] + places.new_tensor(box_origin(outer) // SUPERVOXEL_VOX)
    for name, values in _as_maps(found.values).items():
        values = values.index_select(-4, inside).to(torch.from_numpy(maps[name]).dtype)
        _scatter(values, places, maps[name])


def _scatter(values: torch.Tensor, places: torch.Tensor, whole: np.ndarray) -> None:
    """Write the (..., n, z, y, x) ``values`` of the cells at (n, 3) ``places`` to a map."""
    sides, shape = values.shape[-3:], whole.shape[-3:]
    corners = places * places.new_tensor(sides)
    steps = box_places(sides, places.device)
    rows, values = flat_rows(corners, shape)[:, None] + flat_rows(steps, shape), values.flatten(-3)
    if np.mod(shape, sides).any():  # a face cuts the last cells
        is_within = (steps < (places.new_tensor(shape) - corners)[:, None]).all(2)
        rows, values = rows[is_within, None], values[..., is_within, None]
    target = torch.from_numpy(whole).flatten(-3)
    target.index_copy_(-1, rows.flatten().cpu(), values.flatten(-2).cpu())


def _box_for(name: str, box: Box) -> Box:
    """A box of voxels on the grid of the map of that name."""
    step = 1 if name in _VOXEL_OUTPUTS else SUPERVOXEL_VOX
    spans = tuple(slice(span.start // step, -(-span.stop // step)) for span in box)
    return (slice(None), *spans) if name == "direction" else spans
