"""The plan of a field: all that is fixed for a whole image, so that its parts are treated alike."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.fields.custom_plan import CustomPlan
from gpurecon.fields.options import IMAGE_METHODS, FieldOptions
from gpurecon.imaging.intensity import Levels
from gpurecon.imaging.preparation import Preparation
from gpurecon.imaging.scale import UNSCALED, Resampling, Scale
from gpurecon.network.checkpoint import checkpoint_record, checkpoint_summary, shipped_checkpoint
from gpurecon.structures.volume import Volume, mapped

NO_LEVELS = Levels(0.0, 0.0)  # of a mask or a field
NO_PREPARATION = Preparation()


@dataclass(frozen=True)
class FieldPlan:
    """How to make the working image and its field. `calibration` measures it.

    It is pickled and sent to the processes that trace blocks, so it holds plain values only. A
    user's own network is the exception, and `for_workers` takes that out.

    Attributes
    ----------
    method, checkpoint
        As in `FieldOptions`. The method "network" without a checkpoint uses the shipped one.
    levels
        The working image's ``background``, ``noise`` and ``signal`` (its highest contrast).
        Contrasts are measured against ``levels.bright``, which is the signal with a cap.
        ``levels.dark`` is the noise with a lower limit, and ``levels.unevenness`` how much the
        background varies from place to place.
    inverse_anisotropy
        A working voxel's side in the image plane over its depth; 1 if that is unknown.
    ridge_threshold
        The least height of a ridge, for the methods "ridge" and "mask".
    preparation
        What makes the input bright on dark, and marks its padding.
    scale
        How many of the input's voxels make one working voxel, along z, y and x.
    image_levels
        The levels before resampling, which needs them to recognise missing voxels. They are not
        used at a scale of 1.
    custom
        The user's own network, which takes the place of a checkpoint.
    """

    method: str
    checkpoint: str | None = None
    levels: Levels = NO_LEVELS
    inverse_anisotropy: float = 1.0
    ridge_threshold: float = 0.0
    preparation: Preparation = NO_PREPARATION
    scale: Scale = UNSCALED
    image_levels: Levels = NO_LEVELS
    custom: CustomPlan | None = None

    @property
    def network_marks_somas(self) -> bool:
        """Whether a network makes the field, and has an output for somas."""
        if self.method != "network":
            return False
        if self.custom is not None:
            return "soma" in self.custom.our_outputs
        summary = checkpoint_summary(self.checkpoint or shipped_checkpoint())
        return "soma" in summary["architecture"].get("outputs", {})

    @property
    def custom_margin(self) -> int:
        """How far around a block the user's own network must see; 0 for any other method."""
        return self.custom.margin if self.custom and not self.custom.our_outputs else 0

    @property
    def relative_noise(self) -> float:
        """The noise as a share of the brightest signal, as in `Frame.noise`; 0 without an image."""
        levels = self.levels
        return (levels.dark + levels.unevenness / 3) / levels.bright if levels.bright else 0.0

    def resampling(self, volume: Volume) -> Resampling:
        """Return the map between a volume's voxels and the working voxels."""
        return Resampling.by(self.scale, volume.shape)

    def working_image(self, channel: Any) -> Any:
        """Prepare and resample what `read_channel` gave. The result is lazy if that is."""
        if self.scale == UNSCALED and self.method not in IMAGE_METHODS:
            return channel
        prepared = prepare(channel, self.method, self.preparation)
        return Resampling.by(self.scale, channel.shape)(prepared, self.image_levels)

    @contextmanager
    def for_workers(self, client: Any) -> Iterator[FieldPlan]:
        """Yield the plan to put into tasks. A Dask ``client`` gets the user's network only once."""
        if self.custom is None or client is None:
            yield self
            return
        with self.custom.for_workers(client) as custom:
            yield replace(self, custom=custom)

    def record(self) -> dict[str, Any]:
        """Return the plan as plain values, as work folders and SWC headers store it.

        The keys are part of those formats, so two differ from the attributes' names. A resumed run
        takes what was measured from this record, so a new key needs a default in `from_record`.
        What was chosen, such as the method, is compared by `tracing.blocks.storage`.
        """
        record = {
            "method": self.method,
            "checkpoint": self.checkpoint,
            "levels": asdict(self.levels),
            "flatness": self.inverse_anisotropy,
            "floor": self.ridge_threshold,
            "preparation": asdict(self.preparation),
            "scale": list(self.scale),
            "image_levels": asdict(self.image_levels),
            "polarity": self.preparation.polarity,
        }
        if self.custom is not None:
            record["network"] = self.custom.record()
        return record | checkpoint_record(self.checkpoint) if self.checkpoint else record

    @classmethod
    def from_record(
        cls, record: dict[str, Any], options: FieldOptions, volume: Volume
    ) -> FieldPlan:
        """Undo `record`. A work folder of format 1 has no scale or preparation in it."""
        z, y, x = record.get("scale", UNSCALED)
        levels, custom = Levels(**record["levels"]), None
        if options.network is not None:
            dims = 2 if volume.is_plane else 3
            custom = CustomPlan.from_record(record["network"], options.network, levels, dims)
        return cls(
            options.method,
            options.checkpoint,
            levels=levels,
            inverse_anisotropy=record["flatness"] if "scale" in record else volume.flatness,
            ridge_threshold=record["floor"],
            preparation=Preparation(**record.get("preparation", {})),
            scale=(z, y, x),
            image_levels=Levels(**record.get("image_levels", record["levels"])),
            custom=custom,
        )


def prepare(channel: Any, method: str, preparation: Preparation) -> Any:
    """Make an image bright on dark, a mask boolean, and a field float32."""
    if method == "field":
        return mapped(channel, as_field)
    if method == "mask":
        return mapped(channel, _as_mask)
    return preparation(channel)


def as_field(values: np.ndarray) -> np.ndarray:
    """Return a user's distance field as float32 in 0 to 1, and refuse what is plainly an image."""
    if values.dtype == np.uint8:
        return values / np.float32(255)
    # As unsigned integers, floats from 0 up keep their order, and negative ones and NaN come last.
    if values.dtype == np.float32 and values.view(np.uint32).max() <= np.float32(1).view(np.uint32):
        return np.ascontiguousarray(values)  # the usual case, found in one pass
    if (top := np.fmax.reduce(values, None)) > 1.01:
        raise InputError(
            f"reaches {top:g}, but a distance field lies in 0 to 1 (or 0 to 255 in 8 bits); "
            'scale it, or use `input="image"`'
        )
    field = np.ascontiguousarray(values, np.float32)
    return field if field.min() >= 0 else np.fmax(field, 0)  # also for NaN


def _as_mask(values: np.ndarray) -> np.ndarray:
    return values > 0
