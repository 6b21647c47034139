"""The network's field over a volume of any size, one tile at a time."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from gpurecon.devices import float_tensor, halving_on_oom
from gpurecon.intensity import Levels
from gpurecon.network.precision import fast_dtype, mixed_precision
from gpurecon.network.unet import FieldNetwork
from gpurecon.progress import progress_bar
from gpurecon.tiling import Box, Tile, box_origin, box_shape, tiles

MARGIN_VOX = 16  # further away, a voxel's pull on the field is below its rounding noise
_TILE_VOX = 176
_TILE_VOX_ON_DEVICE = 288
_SMALLEST_TILE_VOX = 16


class NetworkField:
    """Turns boxes of one image into its distance field, with one normalisation for all."""

    def __init__(
        self, network: FieldNetwork, levels: Levels, device: torch.device, *, skip_empty: bool = True
    ) -> None:
        self.network, self.levels, self.device = network.eval(), levels, device
        self.skip_empty, self.dtype = skip_empty, fast_dtype(device)
        self.side = _TILE_VOX if device.type == "cpu" else _TILE_VOX_ON_DEVICE
        network.place(device)

    def __call__(self, image: Any, box: Box, progress: bool = False) -> np.ndarray:
        """The float32 field in ``box`` of a (z, y, x) array, which may be lazy."""
        stride, origin = self.network.stride, box_origin(box)
        margin = stride * -(-MARGIN_VOX // stride)
        field = np.zeros(box_shape(box), np.float32)

        def fill(side: int) -> np.ndarray:
            self.side = side
            parts = tiles(field.shape, side, 0, multiple=stride)
            for part in progress_bar(parts, "network", progress):
                core = tuple(
                    slice(span.start + start, span.stop + start)
                    for span, start in zip(part.core, origin.tolist(), strict=True)
                )
                tile = Tile.around(core, margin, image.shape).aligned(stride)
                pixels = np.asarray(image[tile.outer])
                if not (self.skip_empty and is_empty(pixels, self.levels)):
                    field[part.core] = self._predict(pixels, tile.inner)
            return field

        return halving_on_oom(fill, self.side, _SMALLEST_TILE_VOX)

    @torch.no_grad()
    def _predict(self, pixels: np.ndarray, inner: Box) -> np.ndarray:
        missing = [(0, -side % self.network.stride) for side in pixels.shape]
        image = float_tensor(np.pad(pixels, missing, "symmetric"), self.device)
        image = self.network.normalisation(image, self.levels)
        with mixed_precision(self.device, self.dtype):
            logits = self.network(image[None, None])
        return logits[0, 0][inner].float().sigmoid().cpu().numpy()


def is_empty(pixels: np.ndarray, levels: Levels) -> bool:
    """Whether a tile is constant, or no 2 × 4 × 4 cell in it stands out from plain noise.

    The bar is what the brightest of a million cells reaches by chance. A neurite of twice the
    noise passes it somewhere along its length.
    """
    if not np.fmax.reduce(pixels, None) > np.fmin.reduce(pixels, None):
        return True
    z, y, x = np.floor_divide(pixels.shape, (2, 4, 4))
    if not z * y * x:
        return False
    rows = pixels[: 2 * z, : 4 * y, : 4 * x].reshape(z, 2, y, 4, 4 * x)
    cells = rows.sum((1, 3), dtype=np.float32).reshape(-1, 4).mean(1) / 8
    return bool(cells.max() - np.median(cells[::7]) < 5.5 * levels.noise / np.sqrt(32))
