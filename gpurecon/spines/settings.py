"""Settings of spine extraction."""

from __future__ import annotations

from dataclasses import dataclass

from gpurecon.runtime.settings import Settings, setting

__all__ = ["SpineSettings"]


@dataclass(frozen=True, kw_only=True)
class SpineSettings(Settings):
    """How to find spines; the ``[spines]`` table of a config file.

    Attributes
    ----------
    base_share
        The global threshold, as a share of Otsu's.
    local_weight, window_um
        The weight of the local mean in the threshold, and the deviation of its window.
    max_neck_um
        Detached heads this close to a dendrite are joined to it.
    sensitivity
        Higher values cut spines closer to the shaft, and find lower and dimmer ones.
    max_length_um
        A longer protrusion is a dendrite.
    """

    section = "spines"

    base_share: float = setting(0.5, 0.01, 10)
    local_weight: float = setting(0.9, 0, 0.99)
    window_um: float = setting(0.5, 0.05, 50)
    max_neck_um: float = setting(1.2, 0, 10)
    sensitivity: float = setting(0.5, 0, 1)
    max_length_um: float = setting(6.0, 1, 100)

    @property
    def strictness(self) -> float:
        """The factor on every least height and brightness: 2 at sensitivity 0, and 1/2 at 1."""
        return 4 ** (0.5 - self.sensitivity)
