"""Settings of spine extraction."""

from __future__ import annotations

from dataclasses import dataclass

from gpurecon.errors import SettingsError
from gpurecon.runtime.settings import Settings, setting

__all__ = ["SpineSettings"]


@dataclass(frozen=True, kw_only=True)
class SpineSettings(Settings):
    """How to find spines; the ``[spines]`` table of a config file.

    Attributes
    ----------
    method
        How a stack is segmented: by the ``"network"``, or by SpineTool's ``"threshold"``. The next
        three settings are for the threshold only.
    base_share
        The global threshold, as a share of Otsu's.
    local_weight, window_um
        The weight of the local mean in the threshold, and the deviation of its window.
    max_neck_um
        Detached heads this close to a dendrite are joined to it.
    sensitivity
        Higher values cut spines closer to the shaft, and find lower and dimmer ones.
    max_length_um
        A longer protrusion is a dendrite. The network keeps shafts of half this length.
    axial_stretch
        How many times the microscope has drawn a surface out along z. With 0 it follows from a
        stack's voxel size, or from the cross-section of a mesh's shafts.
    """

    section = "spines"

    method: str = setting("network", choices=("network", "threshold"))
    base_share: float = setting(0.5, 0.01, 10)
    local_weight: float = setting(0.9, 0, 0.99)
    window_um: float = setting(0.5, 0.05, 50)
    max_neck_um: float = setting(2.5, 0, 10)
    sensitivity: float = setting(0.5, 0, 1)
    max_length_um: float = setting(6.0, 1, 100)
    axial_stretch: float = setting(0.0, 0, 20)

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0 < self.axial_stretch < 1:
            raise SettingsError(f"axial_stretch must be 0, or at least 1, not {self.axial_stretch}")

    @property
    def strictness(self) -> float:
        """The factor on the thresholds of height and intensity: 2 at sensitivity 0, 1/2 at 1."""
        return 4 ** (0.5 - self.sensitivity)
