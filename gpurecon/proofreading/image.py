"""The image of a tracing: finding it, and where the tracing's points lie in it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.assembly.editing.decisions import Decisions
from gpurecon.assembly.editing.extension import is_dark
from gpurecon.assembly.editing.rescoring import with_joins
from gpurecon.errors import InputError
from gpurecon.io.arrays import volume_of_array
from gpurecon.io.atomic import PathLike
from gpurecon.io.formats.stores.urls import is_url
from gpurecon.io.images import read_volume
from gpurecon.structures.boxes import box_origin
from gpurecon.structures.forest import Forest
from gpurecon.structures.joins import Joins
from gpurecon.structures.volume import Volume, as_volume

_PART_KEYS = ("region", "level")
_READING_KEYS = ("axes", "scene", "time", *_PART_KEYS)
_LEAST_SHARE_INSIDE = 0.5  # of the nodes. With fewer, the units or the image must be wrong.


@dataclass(frozen=True, eq=False)
class TracedImage:
    """One channel of a volume, and the map from its voxels to a tracing's coordinates.

    Attributes
    ----------
    scale, offset : (3,)
        A voxel's sides, and the position of the first voxel, in the tracing's units.
    working_voxel : (3,)
        How many voxels make a working voxel, of which thin neurites are about three wide.
    is_dark
        Whether the neurites are dark on bright.
    """

    volume: Volume
    channel: int
    scale: np.ndarray
    offset: np.ndarray
    working_voxel: np.ndarray
    is_dark: bool

    @classmethod
    def of(
        cls, forest: Forest, image: Any, *, channel: int | None = None, units: str | None = None
    ) -> TracedImage:
        """Place a tracing in a `Volume` or an array, and refuse one that lies mostly outside it.

        The channel is by default the one that was traced. ``units`` are for a file that does not
        state them. They are taken to be µm if the image has a voxel size and the tracing fits.
        """
        volume, record = volume_of_array(image), forest.provenance
        if channel is None and volume.data.shape[0] > 1:
            channel = record.get("channel")
        channel = volume.channel_index(channel)
        size, origin = volume.full_voxel_size, volume.offset("um")
        is_as_traced = all(record.get(key) == volume.part_record().get(key) for key in _PART_KEYS)
        if is_as_traced:  # the user may have given the tracer another size or origin
            size, origin = forest.voxel_size or size, np.array(forest.origin or origin)
        units = units or forest.units
        if units == "um" and size is None:
            raise InputError(
                f"{volume.name}: has no voxel size, but the tracing is in µm; give `voxel_size`"
            )
        in_voxels = cls.placed(forest, volume, channel, np.ones(3), np.zeros(3))
        readings = [] if units == "um" else [in_voxels]
        if size and units != "voxel":
            readings.insert(0, cls.placed(forest, volume, channel, size, origin))
        best = max(readings, key=lambda reading: round(reading.share_inside(forest), 2))
        if best.share_inside(forest) < _LEAST_SHARE_INSIDE:
            raise InputError(
                f"{volume.name}: most of the tracing lies outside it; "
                "check that it is the right image, and `units` and `voxel_size`"
            )
        return best._without_region() if is_as_traced else best

    def _without_region(self) -> TracedImage:
        """Return all of the image of which this is a region, so that a neuron can leave that."""
        if (part := self.volume.part) is None:
            return self
        offset = self.offset - box_origin(part.box) * self.scale
        return replace(self, volume=part.whole.level(part.level), offset=offset)

    @classmethod
    def placed(
        cls, forest: Forest, volume: Volume, channel: int, scale: Any, offset: Any
    ) -> TracedImage:
        """Use this ``scale`` and ``offset``, and what the tracing records of its image."""
        working_voxel = forest.provenance.get("field", {}).get("scale", (1, 1, 1))
        scale, offset, working_voxel = np.array([scale, offset, working_voxel], float)
        return cls(volume, channel, scale, offset, working_voxel, is_dark(forest))

    @classmethod
    def blank(cls, forest: Forest) -> TracedImage:
        """Return a black image around a tracing that has none, with a voxel for each step."""
        step = Decisions(forest, Joins.none()).step
        corner = forest.points.min(0, initial=0)
        shape = (forest.points.max(0, initial=0) - corner) // step + 2
        volume = Volume(np.broadcast_to(np.uint8(0), shape.astype(int)))
        return cls.placed(forest, volume, 0, np.full(3, step), corner)

    @property
    def pixels(self) -> Any:
        """The (z, y, x) channel, which is read only where it is indexed."""
        return self.volume.channel(self.channel)

    @property
    def spacing(self) -> np.ndarray:
        """A voxel's (3,) sides in the specimen, as multiples of a working voxel's width."""
        sides = np.array(self.volume.full_voxel_size or self.scale)
        return np.asarray(sides / (sides[2] * self.working_voxel[2]))

    def to_voxels(self, points: Any) -> np.ndarray:
        """Convert points from the tracing's coordinates. In a plane, all get z = 0."""
        voxels = (np.asarray(points) - self.offset) / self.scale
        return np.asarray(voxels * (0, 1, 1) if self.volume.is_plane else voxels)

    def to_tracing(self, voxels: Any) -> np.ndarray:
        return np.asarray(np.asarray(voxels) * self.scale + self.offset)

    def in_voxels(self, forest: Forest) -> Forest:
        """Return the forest with its points and radii in the image's voxels."""
        points, radii = self.to_voxels(forest.points), forest.radii / self.scale[2]
        size = self.volume.full_voxel_size or forest.voxel_size
        frame: dict[str, Any] = {"units": "voxel", "voxel_size": size, "origin": self.volume.origin}
        return replace(forest, points=points, radii=radii, **frame)

    def share_inside(self, forest: Forest) -> float:
        voxels = self.to_voxels(forest.points)
        is_inside = ((voxels >= -1) & (voxels <= self.volume.shape)).all(1)
        return float(is_inside.mean()) if len(forest) else 1.0


def scored_joins(forest: Forest, image: TracedImage | None) -> Joins:
    """Ask the join model about a tracing whose joins are not known."""
    if image is None:
        scored = with_joins(forest)
    else:
        scored = with_joins(image.in_voxels(forest), image.volume.like(image.pixels))
    return scored.joins or Joins.none()


def find_image(forest: Forest, tracing: PathLike, path: Any = None, **options: Any) -> Volume:
    """Open the image of the file ``tracing`` in the way that its header records.

    Without a ``path``, the header's is taken, or else that name beside the tracing. ``options`` are
    keywords of `read_volume`. Those that are not None override the header's.
    """
    record = forest.provenance.get("image", {})
    recorded = {key: record[key] for key in _READING_KEYS if key in record}
    chosen = {key: value for key, value in options.items() if value is not None}
    volume = read_volume(path or _recorded_path(forest, tracing), **{**recorded, **chosen})
    is_as_traced = not chosen.keys() & {"voxel_size", "level"}
    return as_volume(volume, forest.voxel_size) if is_as_traced else volume


def _recorded_path(forest: Forest, tracing: PathLike) -> str | Path:
    given = forest.provenance.get("input")
    name = forest.provenance.get("image", {}).get("path", given)
    if not isinstance(name, str) or name == "array":
        raise InputError(f"{tracing}: does not name its image; give the image after the tracing")
    if is_url(name):
        return name
    folder = Path(tracing).parent
    for place in (Path(name), folder / str(given), folder / Path(name).name):
        if place.exists():
            return place
    raise InputError(f"{tracing}: its image {name} is not there; give the image after the tracing")
