"""Settings of SENPAI."""

from __future__ import annotations

from dataclasses import dataclass

from gpurecon.errors import SettingsError
from gpurecon.runtime.settings import Settings, setting

__all__ = ["SegmentSettings"]


@dataclass(frozen=True, kw_only=True)
class SegmentSettings(Settings):
    """How to segment tissue; the ``[segment]`` table. Lengths are in pixels of the image plane.

    Attributes
    ----------
    scales_vox
        Deviations of the blurs under which the image is clustered. Their masks are merged.
    classes
        The number of K-means classes; 0 chooses it by the paper's rule.
    transform
        Applied to the intensities before clustering. "sqrt" and "log" lift dim neurites; "none"
        leaves them as they are.
    background_noises
        Only voxels this many noise deviations above the background are clustered.
    edge_share
        The mask ends where the image falls to this share of the nearby peak; 0 leaves it to the
        classes.
    min_speck_voxels
        Smaller pieces of the mask are dropped.
    parcellation
        "basins" merges small watershed basins by their contact; "watershed" is the paper's.
    max_gap_vox
        Detached pieces this close to a neuron are given to it.
    core_share
        Without somas, each piece with this share of the largest one's volume is a neuron.
    min_branch_vox
        Twigs that stand out from the surface by less are left out of the trees.
    """

    section = "segment"

    scales_vox: tuple[float, ...] = setting((1.5,), 0, 6)
    classes: int = setting(6, 0, 32)
    transform: str = setting("sqrt", choices=("sqrt", "log", "none"))
    background_noises: float = setting(4.0, 0)
    edge_share: float = setting(0.5, 0, 0.95)
    min_speck_voxels: int = setting(7, 1, 10_000)
    parcellation: str = setting("basins", choices=("basins", "watershed"))
    max_gap_vox: float = setting(16.0, 0, 1000)
    core_share: float = setting(0.05, 0, 1)
    min_branch_vox: float = setting(3.0, 0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.classes == 1:
            raise SettingsError("classes must be at least 2, or 0 to have them chosen")
