"""Settings for neurons in culture."""

from __future__ import annotations

from dataclasses import dataclass

from gpurecon.runtime.settings import Settings, setting

__all__ = ["CultureSettings"]


@dataclass(frozen=True, kw_only=True)
class CultureSettings(Settings):
    """How to sort and profile neurons; the ``[cultures]`` table of a config file.

    Attributes
    ----------
    method
        The ``"network"`` with the learned joins, or NeuroTreeTracer's ``"shearlets"``, Directional
        Ratio and directional search.
    sensitivity
        Higher values take fainter neurites into the mask.
    diameter
        A typical soma's diameter: in µm if the pixel size is known, else in pixels. With 0 it is
        estimated.
    soma_ratio
        The Directional Ratio above which a pixel is in a soma's core; for the shearlets only.
    max_gap_vox
        A neurite is followed over gaps up to this long.
    min_branch_vox
        Shorter twigs are dropped.
    initial_segment_um
        The stretch of each neurite on which the axon is judged and measured; 70 pixels if the
        pixel size is unknown.
    """

    section = "cultures"

    method: str = setting("network", choices=("network", "shearlets"))
    sensitivity: float = setting(0.5, 0, 1)
    diameter: float = setting(0.0, 0)
    soma_ratio: float = setting(0.7, 0.1, 1)
    max_gap_vox: float = setting(16.0, 0, 100)
    min_branch_vox: float = setting(8.0, 0, 1000)
    initial_segment_um: float = setting(19.6, 1, 1000)
