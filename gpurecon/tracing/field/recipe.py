"""From any kind of input to its distance field, a tile at a time."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gpurecon.errors import InputError, SettingsError
from gpurecon.imaging.intensity import Levels, measure_levels
from gpurecon.imaging.tiling import is_constant, sample_blocks, tiles
from gpurecon.io.atomic import PathLike
from gpurecon.network.checkpoint import load_network, read_checkpoint, shipped_checkpoint
from gpurecon.network.inference import is_plain_noise, network_field
from gpurecon.runtime.devices import float_tensor, halving_on_oom
from gpurecon.runtime.progress import progress_bar
from gpurecon.structures.boxes import Box
from gpurecon.structures.volume import Volume
from gpurecon.tracing.field.ridge import RidgeFilter

logger = logging.getLogger(__name__)

MARGIN_VOX = 24  # what lies further away hardly changes a voxel's field
_TILE_VOX = {"network": 256, "ridge": 160, "mask": 160, "field": 256}
_SMALLEST_TILE_VOX = 16
_COARSEST_DEPTH = 8  # times the side in the plane


@dataclass(frozen=True)
class FieldRecipe:
    """All that is fixed for a whole volume, so that every tile and block is treated alike.

    ``method`` is "network", "ridge", "mask", or "field" for an input that is one already.
    """

    method: str
    checkpoint: str | None = None
    levels: Levels = Levels(0.0, 0.0)  # noqa: RUF009 (frozen)
    flatness: float = 1.0
    floor: float = 0.0

    @classmethod
    def choose(
        cls, volume: Volume, input: str, field: str | None, checkpoint: PathLike | None
    ) -> FieldRecipe:
        """Check the options; `calibrated` then looks at the image."""
        if input not in ("image", "field", "mask") or field not in (None, "network", "ridge"):
            raise SettingsError("input must be image, field or mask, and field network or ridge")
        if input != "image" and (field or checkpoint):
            raise SettingsError(f"--field and --checkpoint do not apply to --input {input}")
        if field == "ridge" and checkpoint:
            raise SettingsError("--checkpoint does not apply to --field ridge")
        volume.require_stack()
        method = (field or "network") if input == "image" else input
        if method == "network":
            checkpoint = Path(checkpoint or shipped_checkpoint()).absolute()
            read_checkpoint(checkpoint)
        if volume.full_voxel_size and volume.flatness * _COARSEST_DEPTH < 1:
            depth = volume.full_voxel_size[0]
            logger.warning("%s: planes are %g µm apart; neurites may break up", volume.name, depth)
        return cls(method, str(checkpoint) if checkpoint else None, flatness=volume.flatness)

    def calibrated(self, image: Any, name: str, device: torch.device) -> FieldRecipe:
        """With the grey levels of a (z, y, x) image, from samples spread over it."""
        if self.method == "mask":
            return replace(self, floor=RidgeFilter.for_mask(self.flatness).floor)
        if self.method == "field":
            for block in sample_blocks(image, 64, 2):
                _check_field(block, f"{name}: ")
            return self
        levels = measure_levels(image)
        if self.method == "network":
            return replace(self, levels=levels)
        floor = RidgeFilter.for_image(image, levels, self.flatness, device).floor
        return replace(self, levels=levels, floor=floor)

    def record(self) -> dict[str, Any]:
        """Plain values for a provenance record."""
        values = asdict(self)
        if self.checkpoint:
            path = Path(self.checkpoint)
            values["checkpoint"] = "shipped" if path == shipped_checkpoint() else self.checkpoint
            values["checkpoint_sha256"] = hashlib.sha256(path.read_bytes()).hexdigest()
        return values


class FieldMaker:
    """Follows a recipe on one device, and shrinks its tiles if that runs out of memory."""

    def __init__(self, recipe: FieldRecipe, device: torch.device, skip_empty: bool = True) -> None:
        self.recipe, self.device, self.skip_empty = recipe, device, skip_empty
        self.side, self.stride = _TILE_VOX[recipe.method], 1
        self._filter: Callable[[np.ndarray, torch.device], torch.Tensor] = float_tensor
        if recipe.method == "network":
            network = load_network(recipe.checkpoint)
            network.place(device)
            self._filter = partial(network_field, network, recipe.levels)
            self.stride = network.stride
        elif recipe.method != "field":
            self._filter = RidgeFilter(recipe.levels, recipe.flatness, recipe.floor)
        self.margin = self.stride * -(-MARGIN_VOX // self.stride)

    def __call__(self, pixels: np.ndarray, progress: bool = False) -> np.ndarray:
        """The float32 field of a (z, y, x) array in memory."""
        if self.recipe.method == "field":
            return _as_field(pixels)
        field = np.zeros(pixels.shape, np.float32)

        def fill(side: int) -> None:
            self.side = side
            for box, part in self._parts(pixels, progress):
                field[box] = part

        halving_on_oom(fill, self.side, _SMALLEST_TILE_VOX)
        return field

    def _parts(self, image: np.ndarray, progress: bool) -> Iterator[tuple[Box, np.ndarray]]:
        parts = tiles(image.shape, self.side, self.margin, multiple=self.stride)
        for tile in progress_bar(parts, "field", progress):
            pixels = image[tile.outer]
            if self.recipe.method == "mask":
                pixels = pixels > 0
            if is_constant(pixels) or self._skips(pixels):
                continue
            box = self._occupied(pixels)
            field = np.zeros(pixels.shape, np.float32)
            field[box] = self._filter(pixels[box], self.device).cpu().numpy()
            yield tile.core, field[tile.inner]

    def _occupied(self, pixels: np.ndarray) -> Box:
        """The box around all that is not zero, which in a sparse store is much less than a tile."""
        box = []
        for axis in range(3):
            used = np.flatnonzero(pixels.any(tuple({0, 1, 2} - {axis})))
            start = max(used[0] - self.margin, 0) if self.skip_empty else 0
            stop = used[-1] + self.margin if self.skip_empty else None
            box.append(slice(start - start % self.stride, stop))
        return tuple(box)

    def _skips(self, pixels: np.ndarray) -> bool:
        worth_asking = self.skip_empty and self.recipe.method == "network"
        return worth_asking and is_plain_noise(pixels, self.recipe.levels)


def _check_field(values: np.ndarray, prefix: str = "") -> None:
    top = np.fmax.reduce(values, None)
    if values.dtype != np.uint8 and top > 1.01:
        raise InputError(
            f"{prefix}reaches {top:g}, but a distance field lies in 0 to 1 (or 0 to 255 in "
            "8 bits); scale it, or use --input image"
        )


def _as_field(values: np.ndarray) -> np.ndarray:
    if values.dtype == np.uint8:
        return values / np.float32(255)
    _check_field(values)
    field = np.ascontiguousarray(values, np.float32)
    return field if field.min() >= 0 else np.fmax(field, 0)  # also for NaN
