"""How an input becomes a distance field: the method, polarity, scale and grey levels."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch

from gpurecon.errors import InputError, SettingsError
from gpurecon.fields.ridge import RidgeFilter
from gpurecon.imaging.intensity import Levels, measure_levels
from gpurecon.imaging.preparation import Preparation
from gpurecon.imaging.scale import (
    UNSCALED,
    USUAL_WIDTHS,
    Resampling,
    Scale,
    as_seen_at_scale,
    checked_scale,
    choose_scale,
)
from gpurecon.imaging.tiling import sample_blocks
from gpurecon.imaging.widths import Widths, thin_neurite_widths
from gpurecon.io.atomic import PathLike
from gpurecon.network.checkpoint import checkpoint_for, checkpoint_record, checkpoint_summary
from gpurecon.runtime.devices import CPU
from gpurecon.structures.volume import Volume, mapped

logger = logging.getLogger(__name__)

# A rendered field's own, and the middle one of the ridge filter's blurs.
_USUAL_WIDTHS = {"field": Widths(1.75, 1.75), "mask": Widths(2.0, 2.0), "ridge": Widths(2.0, 2.0)}
_COARSEST_DEPTH = 8  # times the side in the plane


@dataclass(frozen=True)
class FieldRecipe:
    """All that is fixed for a whole volume, so that every tile and block is treated alike.

    Attributes
    ----------
    method
        "network", "ridge", "mask", or "field" for an input that is one already.
    preparation, scale, image_levels
        How the image becomes the working image: bright on dark, and resampled.
    levels, flatness, floor
        Of the working image: its grey levels, a voxel's side over its depth, and the least height
        of a ridge.
    """

    method: str
    checkpoint: str | None = None
    levels: Levels = Levels(0.0, 0.0)  # noqa: RUF009 (frozen)
    flatness: float = 1.0
    floor: float = 0.0
    preparation: Preparation = Preparation()  # noqa: RUF009
    scale: Scale = UNSCALED
    image_levels: Levels = Levels(0.0, 0.0)  # noqa: RUF009

    @classmethod
    def choose(
        cls, volume: Volume, input: str, field: str | None, checkpoint: PathLike | None
    ) -> FieldRecipe:
        """Check the options; `calibrated` then looks at the image."""
        if input not in ("image", "field", "mask") or field not in (None, "network", "ridge"):
            raise SettingsError(
                "`input` must be image, field or mask, and `field` network or ridge"
            )
        if input != "image" and (field or checkpoint):
            raise SettingsError(f'`field` and `checkpoint` do not apply to `input="{input}"`')
        if field == "ridge" and checkpoint:
            raise SettingsError('`checkpoint` does not apply to `field="ridge"`')
        volume.require_plane_or_stack()
        method = (field or "network") if input == "image" else input
        if method == "network":
            checkpoint = checkpoint_for("planes" if volume.is_plane else "neurites", checkpoint)
        if volume.full_voxel_size and volume.flatness * _COARSEST_DEPTH < 1:
            depth = volume.full_voxel_size[0]
            logger.warning("%s: planes are %g µm apart; neurites may break up", volume.name, depth)
        return cls(method, str(checkpoint) if checkpoint else None, flatness=volume.flatness)

    @property
    def finds_somas(self) -> bool:
        """Whether its network marks them; the first release's does not."""
        path = self.checkpoint
        return bool(path and "soma" in checkpoint_summary(path)["architecture"].get("outputs", {}))

    @property
    def noise(self) -> float:
        """As a share of the brightest structures, as `Curves.contrast` is; 0 without an image."""
        levels = self.levels
        return (levels.dark + levels.unevenness / 3) / levels.bright if levels.bright else 0.0

    def scaled(
        self,
        image: Any,
        volume: Volume,
        polarity: str,
        scale: float | Sequence[float] | None,
        device: torch.device,
        in_memory: bool,
    ) -> tuple[FieldRecipe, Any]:
        """With the preparation and the scale of a (z, y, x) image; and its lazy working image.

        That is resampled on the ``device`` only if it will be read ``in_memory``, by this process.
        """
        is_image = self.method in ("network", "ridge")
        preparation = (
            Preparation.of(image, polarity, volume.name, device) if is_image else Preparation()
        )
        recipe, size = replace(self, preparation=preparation), volume.voxel_size
        if self.method == "field":
            for block in sample_blocks(image, 64, 2):
                as_field(block)  # refuses an image at once
        bright = recipe._bright(image)
        widths = None if checked_scale(scale) else thin_neurite_widths(bright, device)
        usual = _USUAL_WIDTHS.get(self.method, USUAL_WIDTHS)
        if widths and is_image and volume.is_plane:
            widths = as_seen_at_scale(widths, bright, device)
        factors = choose_scale(widths, size if widths or is_image else None, scale, usual)
        factors = (1.0, *factors[1:]) if volume.is_plane else factors
        if factors == UNSCALED:
            return recipe, bright if is_image else image
        logger.info("%s: working at %g × %g × %g voxels to one", volume.name, *factors)
        resampling = Resampling.by(factors, volume.shape)
        depth, height, width = resampling.factors
        # Of unknown voxels, the working ones are as likely to be cubes as the image's.
        is_known = volume.full_voxel_size and not volume.is_plane
        flatness = volume.flatness * np.sqrt(height * width) / depth if is_known else 1
        levels = measure_levels(bright, device) if is_image else self.image_levels
        recipe = replace(recipe, scale=factors, flatness=float(flatness), image_levels=levels)
        return recipe, resampling(bright, levels, device if in_memory else CPU)

    def working_image(self, image: Any) -> Any:
        """The image bright on dark and at the working scale, lazily; itself if it is so already."""
        if self.scale == UNSCALED and self.method in ("field", "mask"):
            return image
        return Resampling.by(self.scale, image.shape)(self._bright(image), self.image_levels)

    def _bright(self, image: Any) -> Any:
        if self.method in ("field", "mask"):
            return mapped(image, as_field if self.method == "field" else _as_mask)
        return self.preparation(image)

    def calibrated(self, working: Any, device: torch.device) -> FieldRecipe:
        """With the grey levels of the working image, from samples spread over it."""
        if self.method == "mask":
            return replace(self, floor=RidgeFilter.for_mask(self.flatness).floor)
        if self.method == "field":
            return self
        levels = measure_levels(working, device)
        if self.method == "network":
            return replace(self, levels=levels)
        floor = RidgeFilter.for_image(working, levels, self.flatness, device).floor
        return replace(self, levels=levels, floor=floor)

    def restored(self, record: dict[str, Any]) -> FieldRecipe:
        """With the scale and the calibration in a `record`. Format 1 had no scale or polarity."""
        z, y, x = record.get("scale", UNSCALED)
        return replace(
            self,
            levels=Levels(**record["levels"]),
            floor=record["floor"],
            flatness=record["flatness"] if "scale" in record else self.flatness,
            preparation=Preparation(**record.get("preparation", {})),
            scale=(z, y, x),
            image_levels=Levels(**record.get("image_levels", record["levels"])),
        )

    def record(self) -> dict[str, Any]:
        """Plain values for a provenance record."""
        values = {**asdict(self), "scale": list(self.scale), "polarity": self.preparation.polarity}
        if self.checkpoint:
            values |= checkpoint_record(self.checkpoint)
        return values


def _as_mask(values: np.ndarray) -> np.ndarray:
    return values > 0


def as_field(values: np.ndarray) -> np.ndarray:
    if values.dtype == np.uint8:
        return values / np.float32(255)
    if (top := np.fmax.reduce(values, None)) > 1.01:
        raise InputError(
            f"reaches {top:g}, but a distance field lies in 0 to 1 (or 0 to 255 in 8 bits); "
            'scale it, or use `input="image"`'
        )
    field = np.ascontiguousarray(values, np.float32)
    return field if field.min() >= 0 else np.fmax(field, 0)  # also for NaN
