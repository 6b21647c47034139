"""The outputs of the network for planes."""

from __future__ import annotations

from dataclasses import replace

from gpurecon.network.unet import Output

from ..neurites.task import WHOLE_NEURONS

# The network for stacks in 2D, with one more output. It has the same loss.
PLANES = replace(
    WHOLE_NEURONS,
    outputs={
        **WHOLE_NEURONS.outputs,
        "direction": Output(maps=3),  # the products yy, xx, yx of the unit tangent
        "mask": Output(is_fine=True, start=-2.0),  # neurites and somas, as wide as they look
    },
    dims=2,
)
