"""Averaging the network's outputs over the mirror images of a tile.

A network is never quite symmetric, so a faint head may pass the threshold in an image and not in
its mirror image. The mean over all four mirror images in the plane is the same for each of them.
Only the seams between tiles still lie elsewhere in a mirrored image.
"""

from __future__ import annotations

import numpy as np
import torch

from gpurecon.imaging.intensity import Levels
from gpurecon.network.inference import Outputs
from gpurecon.network.unet import FieldNetwork
from gpurecon.spines.detection.masked_inference import Probabilities, probabilities
from gpurecon.structures.boxes import Box

# The axes that are reversed. Not z, as a microscope's blur differs above and below the focus.
_MIRRORS = ((), (1,), (2,), (1, 2))


def mean_over_mirrors(
    network: FieldNetwork, levels: Levels, pixels: np.ndarray, is_needed: np.ndarray | None
) -> Probabilities:
    """Return the mean of `probabilities` over the mirror images of a (z, y, x) tile."""
    views = [_seen_in_mirror(network, levels, pixels, is_needed, axes) for axes in _MIRRORS]

    def within(box: Box) -> Outputs:
        by_view = [view.within(box) for view in views]
        maps = torch.stack([outputs[name] for outputs in by_view for name in network.outputs])
        means = maps.unflatten(0, (len(views), -1)).mean(0)
        return dict(zip(network.outputs, means, strict=True))

    marks = [view.is_marked for view in views if view.is_marked is not None]
    return Probabilities(within, np.logical_or.reduce(marks) if marks else None)


def _seen_in_mirror(
    network: FieldNetwork,
    levels: Levels,
    pixels: np.ndarray,
    is_needed: np.ndarray | None,
    axes: tuple[int, ...],
) -> Probabilities:
    """Run the network on a tile with some axes reversed, and reverse its outputs again.

    Along a side of odd length, ``is_needed`` and ``is_marked`` are then off by one voxel. The first
    reaches well beyond the spines, and at the edge of the second the outputs are nearly 0.
    """
    is_needed = None if is_needed is None else np.flip(is_needed, axes)
    mirrored = probabilities(network, levels, np.flip(pixels, axes).copy(), is_needed)

    def within(box: Box) -> Outputs:
        mirrored_box = tuple(
            slice(side - span.stop, side - span.start) if axis in axes else span
            for axis, (span, side) in enumerate(zip(box, pixels.shape, strict=True))
        )
        return {name: maps.flip(axes) for name, maps in mirrored.within(mirrored_box).items()}

    if mirrored.is_marked is None:
        return Probabilities(within)
    without_padding = tuple(slice(-(-side // 2)) for side in pixels.shape)
    return Probabilities(within, np.flip(mirrored.is_marked[without_padding], axes))
