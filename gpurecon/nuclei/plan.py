"""The plan: everything that is measured or chosen for the whole stack before its blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from gpurecon.blocks.noise import looks_like_smooth_noise
from gpurecon.imaging.binning import held
from gpurecon.imaging.scale import Resampling
from gpurecon.network.unet import FieldNetwork
from gpurecon.nuclei.calibration import calibrate, calibrate_on_labels
from gpurecon.nuclei.channels import Channels
from gpurecon.nuclei.markers import Markers
from gpurecon.nuclei.search import Search
from gpurecon.nuclei.settings import NucleiSettings
from gpurecon.structures.boxes import Box
from gpurecon.structures.volume import LazyArray


@dataclass(frozen=True)
class NucleiPlan:
    """The working grid and a typical nucleus on it, and how the markers become masks, if any."""

    search: Search
    markers: Markers | None

    def record(self) -> dict[str, Any]:
        """Return the plan as plain values, for a work folder."""
        markers = None
        if self.markers is not None:
            markers = {name: values.tolist() for name, values in asdict(self.markers).items()}
        return {"search": self.search.record(), "markers": markers}

    @classmethod
    def from_record(cls, record: dict[str, Any], settings: NucleiSettings) -> NucleiPlan:
        """Undo `record`."""
        markers = None
        if record["markers"]:
            markers = Markers(**{name: np.array(v) for name, v in record["markers"].items()})
        return cls(Search.restored(record["search"], settings), markers)


def make_plan(
    channels: Channels,
    network: FieldNetwork | None,
    labels: Any,
    settings: NucleiSettings,
    device: torch.device,
) -> tuple[NucleiPlan, Any]:
    """Measure the plan on samples of the stack, and return it with the `working_image`.

    The size of the nuclei comes from the user's ``labels``, unless those are None.
    """
    if labels is None:
        search = calibrate(channels.prepared[0], channels.voxel_um, network, settings, device)
    else:
        search = calibrate_on_labels(channels.prepared[0], labels, channels.voxel_um, settings)
    # A user who gives the diameter has seen nuclei.
    is_noise = not settings.diameter and looks_like_smooth_noise(channels.prepared[0])
    search = replace(search, looks_like_noise=is_noise)
    working = working_image(channels, search)
    markers = Markers.fit(working, search.radii) if len(working) > 1 else None
    return NucleiPlan(search, markers), working


def working_grid(channels: Channels, search: Search) -> Resampling:
    """Return the map between the stack's voxels and the working voxels."""
    return Resampling.by(search.scale.tolist(), channels.volume.shape)


def working_image(channels: Channels, search: Search) -> Any:
    """Return the (channels, z, y, x) prepared image on the working grid; a large one is lazy."""
    grid = working_grid(channels, search)
    resampled = [grid(channel) for channel in channels.prepared]
    shape = (len(resampled), *grid.shape)
    occupancy = getattr(resampled[0], "occupancy", None)
    return held(LazyArray(shape, np.dtype("f4"), partial(_read_stacked, resampled), occupancy))


def _read_stacked(channels: Sequence[Any], box: Box) -> np.ndarray:
    return np.stack([np.asarray(channel[box[1:]], np.float32) for channel in channels[box[0]]])
