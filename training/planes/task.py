"""The outputs of the network for planes."""

from __future__ import annotations

from dataclasses import replace

from gpurecon.network.unet import Output

from ..neurites.task import WHOLE_NEURONS

PLANES = replace(
    WHOLE_NEURONS,
    outputs={
        **WHOLE_NEURONS.outputs,
        "direction": Output(maps=3),  # yy, xx, yx of the unit tangent
        "mask": Output(is_fine=True, start=-2.0),  # neurites and somas, as wide as they look
    },
    dims=2,
)
