"""From a working image to its maps, a tile at a time."""

from __future__ import annotations

import math
from functools import lru_cache, partial

import numpy as np
import torch

from gpurecon.fields.maps import MapArrays, Maps, blank_map, blank_map_on_device, write_outputs
from gpurecon.fields.plan import FieldPlan, as_field
from gpurecon.fields.ridge import ridge_field
from gpurecon.imaging.scale import UNSCALED
from gpurecon.imaging.tiler import Tiling, map_tiles
from gpurecon.imaging.tiling import is_constant
from gpurecon.network.checkpoint import checkpoint_digest, load_network, shipped_checkpoint
from gpurecon.network.inference import Skipped, outputs_where_needed
from gpurecon.network.unet import FieldNetwork
from gpurecon.runtime.devices import is_out_of_memory
from gpurecon.runtime.transfers import free_kept_image
from gpurecon.structures.boxes import Box, Tile, box_origin, box_shape, moved_box

MARGIN_VOX = 32  # what lies further away hardly changes a voxel's field
PLANE_MARGIN_VOX = 64  # somas are up to twice as wide in a plane
PLANE_TILE_VOX = 1024
_TILE_VOX = {"network": 256, "ridge": 160, "mask": 160}  # these bound memory


class FieldMaker:
    """Makes the maps of working images by one plan, on one device.

    ``skipped`` says what the network may leave out where it sees only noise: "nothing", whole
    "tiles", or single "supervoxels". The last is fastest, and is right near neurites only. A
    user's own network may find what our test for noise does not, so only blank parts are left out.
    """

    def __init__(
        self, plan: FieldPlan, device: torch.device, skipped: Skipped = "supervoxels"
    ) -> None:
        self.plan = plan
        self.device = device
        self.skipped = skipped
        self.network = None  # one of ours, as opposed to `self.custom`
        self.custom = None
        if plan.custom and plan.custom.our_outputs:
            self.network = plan.custom.our_network(device)
        elif plan.custom:
            self.custom = plan.custom
        elif plan.method == "network":
            path = plan.checkpoint or str(shipped_checkpoint())
            self.network = _placed_network(path, checkpoint_digest(path), device)
        self.outputs = ["field"] if self.network is None else list(self.network.outputs)
        self.stride = 1 if self.network is None else self.network.stride

        is_2d = self.network is not None and self.network.dims == 2
        self.side = PLANE_TILE_VOX if is_2d else _TILE_VOX.get(plan.method, 0)
        least_margin = PLANE_MARGIN_VOX if is_2d else MARGIN_VOX
        self.margin = self.stride * math.ceil(least_margin / self.stride)
        if self.custom:
            self.stride = self.custom.network.multiple
            self.side, self.margin = self.custom.tile, self.custom.margin

    def __call__(self, pixels: np.ndarray, progress: bool = False) -> Maps:
        """Return the maps of a (z, y, x) working image in memory."""
        if self.plan.method == "field":
            return Maps(as_field(pixels))
        maps = {name: blank_map(name, pixels.shape) for name in self.outputs}
        self._fill(maps, pixels, progress)
        return Maps(**maps)

    def for_tracing(self, pixels: np.ndarray, progress: bool = False) -> Maps:
        """Return the maps for the tracer. Those of a stack stay on the GPU, if it has the room."""
        if self.device.type == "cpu" or len(pixels) == 1 or self.plan.method == "field":
            return self(pixels, progress)
        try:
            return self._maps_on_device(pixels, progress)
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
        free_kept_image()
        return self(pixels, progress)  # outside the handler, whose traceback holds the tensors

    def _maps_on_device(self, pixels: np.ndarray, progress: bool) -> Maps:
        maps = {name: blank_map_on_device(name, pixels.shape, self.device) for name in self.outputs}
        self._fill(maps, pixels, progress)
        return Maps(**maps)

    def field_tensor(self, pixels: np.ndarray, progress: bool = False) -> torch.Tensor:
        """Return only the field of a working image. Its tiles are stitched on the device."""
        field = torch.zeros(pixels.shape, dtype=torch.float32, device=self.device)
        self._fill({"field": field}, pixels, progress)
        return field

    def _fill(self, maps: MapArrays, pixels: np.ndarray, progress: bool) -> None:
        tiling = Tiling(self._tile_side(pixels.shape), self.margin, multiple=self.stride)
        fill = partial(self._fill_tile, maps)
        for _ in map_tiles(fill, pixels, tiling, label="field", progress=progress):
            pass  # each tile writes its own part of the maps

    def _tile_side(self, shape: tuple[int, ...]) -> int:
        """Return a tile's side. A thin stack gets wider tiles of the same volume: fewer margins."""
        with_margins = self.side + 2 * self.margin
        widening = math.sqrt(with_margins / shape[0]) if 1 < shape[0] < with_margins else 1
        return round(with_margins * widening) - 2 * self.margin

    def _fill_tile(self, maps: MapArrays, pixels: np.ndarray, tile: Tile) -> None:
        """Write the maps of a tile's core, given the ``pixels`` of its outer box."""
        plan = self.plan
        if plan.method == "mask" and plan.scale == UNSCALED:
            pixels = pixels > 0  # a resampled mask holds shares of a voxel already
        if is_constant(pixels):
            return
        occupied = self._occupied_box(pixels)
        needed = tuple(
            slice(max(a.start, b.start), min(a.stop, b.stop))
            for a, b in zip(occupied, tile.inner, strict=True)
        )
        if min(box_shape(needed)) <= 0:
            return
        pixels = pixels[occupied]
        source = moved_box(needed, -box_origin(occupied))  # within `pixels`
        target = moved_box(needed, box_origin(tile.outer))  # within the maps

        if self.custom:
            field = self.custom.tile_field(pixels, self.device)
            torch.as_tensor(maps["field"][target]).copy_(field[source])
        elif self.network is None:
            field = ridge_field(
                pixels, plan.levels, plan.inverse_anisotropy, plan.ridge_threshold, self.device
            )
            torch.as_tensor(maps["field"][target]).copy_(field[source])
        else:
            outputs = outputs_where_needed(
                self.network, plan.levels, pixels, self.device, self.skipped
            )
            write_outputs(outputs, source, maps, target)

    def _occupied_box(self, pixels: np.ndarray) -> Box:
        """Return the box, with a margin, around the voxels that are neither zero nor missing.

        In a sparse store that is a small part of a tile.
        """
        faces = (pixels.swapaxes(0, axis)[end] for axis in range(3) for end in (0, -1))
        if self.skipped == "nothing" or all(_has_data(face).any() for face in faces):
            return tuple(slice(0, size) for size in pixels.shape)
        has_data = _has_data(pixels)
        projection = np.asarray(has_data.any(0))
        box = []
        for along_axis in (has_data.any((1, 2)), projection.any(1), projection.any(0)):
            used = np.flatnonzero(along_axis)
            start = max(used[0] - self.margin, 0)
            stop = min(used[-1] + max(self.margin, 1), np.size(along_axis))
            box.append(slice(start - start % self.stride, stop))
        return tuple(box)


def _has_data(pixels: np.ndarray) -> np.ndarray:
    return (pixels != 0) & np.isfinite(pixels) if pixels.dtype.kind == "f" else pixels != 0


@lru_cache(maxsize=2)
def _placed_network(path: str, digest: str, device: torch.device) -> FieldNetwork:
    """Load a network onto a device. ``digest`` makes the cache notice that the file has changed."""
    network = load_network(path)
    network.place(device)
    return network
