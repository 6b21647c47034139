"""Settings of nucleus segmentation and typing."""

from __future__ import annotations

from dataclasses import dataclass

from gpurecon.runtime.settings import Settings, setting

__all__ = ["NucleiSettings"]


@dataclass(frozen=True, kw_only=True)
class NucleiSettings(Settings):
    """How to find and type nuclei; the ``[nuclei]`` table of a config file.

    Attributes
    ----------
    method
        ``"network"``, or the paper's ``"threshold"``.
    diameter
        Of a typical nucleus in the plane: in µm if the voxel size is known, else in voxels. With 0
        it is estimated.
    split
        ``"volume"`` splits clumps in 3D. ``"planes"`` splits them in each plane and links the
        planes, which only the threshold method does, so it selects that method.
    neck_share
        A higher value splits more clumps. The threshold method splits one where it narrows to this
        share of the thinner side.
    contrast_share
        The faintest nucleus, as a share of a typical one's contrast, in square roots.
    min_volume_share
        The smallest nucleus, as a share of a typical one's volume, or of its area in a plane. A
        faint one must be larger.
    min_volume_um3, min_depth_um
        Further least sizes, which need a stack and its voxel size.
    neuronal_share, vessel_share
        How much of a nucleus must lie in the marker's mask for it to be of that type.
    marker_share
        The same for each of the named ``markers``. It is lower, as those may stain the nucleus
        alone and not the whole soma. Their mask then fills only about 40% of an outline, which
        takes in the blur.
    unresolved
        Whether densities ``"exclude"`` or ``"include"`` tissue that is as bright as nuclei, but in
        which the network finds none.
    """

    section = "nuclei"

    method: str = setting("network", choices=("network", "threshold"))
    diameter: float = setting(0.0, 0)
    split: str = setting("volume", choices=("volume", "planes"))
    neck_share: float = setting(0.89, 0.1, 1)
    contrast_share: float = setting(0.2, 0, 10)
    min_volume_share: float = setting(0.1, 0, 1)
    min_volume_um3: float = setting(0.0, 0)
    min_depth_um: float = setting(0.0, 0)
    neuronal_share: float = setting(0.4, 0.001, 1)
    vessel_share: float = setting(0.08, 0.001, 1)
    marker_share: float = setting(0.2, 0.001, 1)
    unresolved: str = setting("exclude", choices=("exclude", "include"))

    @property
    def uses_network(self) -> bool:
        """Whether these settings select the network, and not the threshold method."""
        return self.method == "network" and self.split == "volume"
