"""The channels of a stack on their way to finished blocks, from the start or resumed."""

from __future__ import annotations

import math
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from gpurecon.blocks.grid import LARGEST_WHOLE_VOXELS, BlockGrid
from gpurecon.blocks.work_folder import file_stamp
from gpurecon.errors import InputError, SettingsError
from gpurecon.imaging.binning import held
from gpurecon.imaging.preparation import Preparation
from gpurecon.imaging.scale import Resampling
from gpurecon.io.atomic import PathLike
from gpurecon.network.checkpoint import checkpoint_digest, checkpoint_record
from gpurecon.nuclei.blocks import STRIDE_VOX, BlockJob, NucleiFolder, fill_blocks, placed_network
from gpurecon.nuclei.calibration import calibrate
from gpurecon.nuclei.markers import Markers
from gpurecon.nuclei.mosaic import Mosaic
from gpurecon.nuclei.search import Search
from gpurecon.nuclei.settings import NucleiSettings
from gpurecon.runtime.devices import host_array
from gpurecon.runtime.provenance import provenance
from gpurecon.runtime.workers import Devices
from gpurecon.structures.boxes import Box
from gpurecon.structures.volume import LazyArray, Volume

BLOCK_VOX = 160  # with its margins, the network takes about 1 GB for one


@dataclass(frozen=True)
class Run:
    """``channels`` are by role, with the nuclear one first; ``prepared`` are the same, in order."""

    volume: Volume
    roles: Mapping[str, int | None]
    channels: dict[str, Any]
    prepared: list[Any]
    preparation: Preparation
    settings: NucleiSettings
    checkpoint: str | None
    finds_nuclei: bool
    devices: Devices
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def prepare(
        cls,
        volume: Volume,
        roles: Mapping[str, int | None],
        polarity: str,
        settings: NucleiSettings,
        checkpoint: str | None,
        finds_nuclei: bool,
        devices: Devices,
    ) -> Run:
        channels = {
            role: host_array(volume.channel(index, role))
            for role, index in roles.items()
            if index is not None or role == "nuclear"
        }
        if len({roles[role] or 0 for role in channels}) < len(channels):
            raise SettingsError("the nuclear, neuronal and vessel channels must all differ")
        nuclear, *markers = channels.values()
        first = Preparation.of(nuclear, polarity, volume.name)
        prepared = [first(nuclear), *(first.for_channel(m, volume.name)(m) for m in markers)]
        return cls(
            volume, roles, channels, prepared, first, settings, checkpoint, finds_nuclei, devices
        )

    @property
    def voxel_um(self) -> np.ndarray:
        """Ones, if the size is unknown."""
        return np.array(self.volume.full_voxel_size or (1.0,) * 3)

    def provenance(self, **details: Any) -> dict[str, Any]:
        details = {**self.roles, "polarity": self.preparation.polarity, **details}
        if self.checkpoint:
            details |= checkpoint_record(self.checkpoint)
        return provenance(self.volume.source, self.devices, self.settings, **details)

    def find(
        self, side: int, client: Any, work_dir: PathLike | None, in_blocks: bool, progress: bool
    ) -> tuple[Mosaic, Search]:
        """Blocks go to disk if there may be many, so that memory does not grow with the stack."""
        side = STRIDE_VOX * math.ceil(side / STRIDE_VOX)
        is_large = in_blocks or math.prod(self.volume.shape) > LARGEST_WHOLE_VOXELS
        folder = NucleiFolder(work_dir) if is_large else None
        earlier, identity = folder and folder.earlier_run(), self._identity(side)
        if folder and earlier:
            folder.check_identity(earlier["identity"], identity)
        done = folder.finished() if folder and earlier else {}
        job, grid, working = self._restored(earlier, work_dir) if earlier and done else self._new()
        if client is not None and not isinstance(self.prepared[0], LazyArray):
            working = np.asarray(working)  # or each task would take the whole image along
        blocks = BlockGrid(working, side, self.volume.name, job.margin)
        if folder and work_dir:
            stamp = file_stamp(self.volume.source)
            # An unchanged file needs only a glance, to tell another scene or time from this one.
            trusted = earlier and stamp is not None and stamp == earlier["stamp"]
            busiest = [(cell, done[cell][1]) for cell in sorted(done, key=done.__getitem__)[::-1]]
            blocks.check_unchanged(busiest[:2] if trusted else busiest, folder.path)
            markers = job.markers and {n: v.tolist() for n, v in asdict(job.markers).items()}
            measured = {"search": job.search.record(), "markers": markers}
            folder.begin(identity, stamp=stamp, **measured, **self.provenance())
        store: Any = folder or {}
        fill_blocks(store, blocks, job, done, self.devices, client, progress)
        return Mosaic.of(store, blocks.cells(), grid, side, job.margin + 1), job.search

    def _new(self) -> tuple[BlockJob, Resampling, Any]:
        device = self.devices.here
        network = placed_network(self.checkpoint, device, self.name) if self.checkpoint else None
        search = calibrate(self.prepared[0], self.voxel_um, network, self.settings, device)
        grid, working = self._working(search)
        markers = Markers.fit(working, search.radii) if len(working) > 1 else None
        return self._job(search, markers), grid, working

    def _restored(self, record: dict[str, Any], path: object) -> tuple[BlockJob, Resampling, Any]:
        try:
            search, arrays = Search.restored(record["search"], self.settings), record["markers"]
            markers = arrays and Markers(**{name: np.array(v) for name, v in arrays.items()})
        except (KeyError, TypeError, AttributeError):
            raise InputError(
                f"{path}: its run.json is damaged; choose another `work_dir`"
            ) from None
        return self._job(search, markers), *self._working(search)

    def _job(self, search: Search, markers: Markers | None) -> BlockJob:
        return BlockJob(search, markers, self.finds_nuclei, self.checkpoint, self.name)

    def _working(self, search: Search) -> tuple[Resampling, Any]:
        """The grid, and the (channels, z, y, x) image on it."""
        grid = Resampling.by(search.scale.tolist(), self.volume.shape)
        views = [grid(channel) for channel in self.prepared]
        shape, occupancy = (len(views), *grid.shape), getattr(views[0], "occupancy", None)
        working = LazyArray(shape, np.dtype("f4"), partial(_read_stacked, views), occupancy)
        return grid, held(working)

    def _identity(self, side: int) -> dict[str, Any]:
        return {
            "input shape": self.volume.shape,
            "voxel size": self.volume.full_voxel_size,
            "block size": side,
            "checkpoint": self.checkpoint and checkpoint_digest(self.checkpoint),
            "segmenting": self.finds_nuclei,
            "polarity": self.preparation.polarity,
            **{role: index or 0 for role, index in self.roles.items() if role in self.channels},
            "channels": list(self.channels),
            # The shares act after the blocks, so they may change.
            **{
                name: value
                for name, value in self.settings.as_dict().items()
                if name not in ("neuronal_share", "vessel_share")
            },
        }


def _read_stacked(views: Sequence[Any], box: Box) -> np.ndarray:
    return np.stack([np.asarray(view[box[1:]], np.float32) for view in views[box[0]]])
