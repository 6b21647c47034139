"""What all blocks of a stack share, so that they look for the same nuclei."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from gpurecon.imaging.intensity import Levels
from gpurecon.nuclei.settings import NucleiSettings
from gpurecon.nuclei.shapes import ellipsoid_volume

_LEAST_VOLUME_VOX = 3  # fewer could be noise
_OPTIONAL = ("tissue_level", "is_plane", "looks_like_noise")  # older work folders lack them


@dataclass(frozen=True)
class Search:
    """The working grid, and a typical nucleus on it.

    Attributes
    ----------
    scale, voxel_um
        A working voxel's (z, y, x) sides in the image's voxels, and in µm if those are known.
    radii, brightness
        Of a typical nucleus: in working voxels, and the square root of its contrast.
    textures
        For the threshold method: how much the background varies, finely and coarsely.
    tissue_level
        For the network: the intensity above which tissue is as bright as nuclei, if any were seen.
    is_plane
        Whether the image is a single plane. Volumes are then areas.
    looks_like_noise
        Whether all samples of the image look like smooth noise, whose grains would pass for nuclei.
    """

    scale: np.ndarray
    voxel_um: np.ndarray
    levels: Levels
    radii: np.ndarray
    brightness: float
    settings: NucleiSettings
    textures: tuple[float, float] = (0.0, 0.0)
    tissue_level: float | None = None
    is_plane: bool = False
    looks_like_noise: bool = False

    @property
    def least_contrast(self) -> float:
        """The square root of the contrast of the faintest nucleus that is kept."""
        return self.settings.contrast_share * self.brightness

    @property
    def least_volume(self) -> float:
        """The volume of the smallest nucleus that is kept, in working voxels."""
        by_share = self.settings.min_volume_share * float(
            ellipsoid_volume(self.radii, self.is_plane)
        )
        return max(by_share, self.settings.min_volume_um3 / self.voxel_um.prod(), _LEAST_VOLUME_VOX)

    @property
    def least_depth(self) -> float:
        """The fewest working planes that a nucleus must span."""
        return self.settings.min_depth_um / self.voxel_um[0]

    def record(self) -> dict[str, Any]:
        """Return what was measured as plain values, for a work folder."""
        arrays = {name: getattr(self, name).tolist() for name in ("scale", "voxel_um", "radii")}
        rest = {name: getattr(self, name) for name in ("brightness", "textures", *_OPTIONAL)}
        return {**arrays, **rest, "levels": asdict(self.levels)}

    @classmethod
    def restored(cls, record: dict[str, Any], settings: NucleiSettings) -> Search:
        """Rebuild a search from its `record`."""
        scale, voxel_um, radii = (np.array(record[n]) for n in ("scale", "voxel_um", "radii"))
        levels, textures = Levels(**record["levels"]), tuple(record["textures"])
        optional = {name: record[name] for name in _OPTIONAL if name in record}
        brightness = record["brightness"]
        return cls(scale, voxel_um, levels, radii, brightness, settings, textures, **optional)
