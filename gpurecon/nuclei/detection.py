"""The shapes of the nuclei that the network finds in one tile."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from scipy import ndimage

from gpurecon.imaging.binning import binned
from gpurecon.imaging.missing import filled
from gpurecon.network.inference import network_outputs
from gpurecon.network.unet import FieldNetwork
from gpurecon.nuclei.grouping import group_votes
from gpurecon.nuclei.search import Search
from gpurecon.nuclei.shapes import Shape
from gpurecon.structures.boxes import box_origin

MARGIN_VOX = 24  # a large nucleus's radius, and what the network sees beyond it
_USUAL_RADIUS_VOX = 4.0  # keeps the hints near 0
_LEAST_PROBABILITY = 0.6  # fitted: the mean over a nucleus; patches of haze stay near a half
_BACKGROUND_BIN_VOX = 3  # averages the noise out of the local background


def size_hints(radii: np.ndarray) -> np.ndarray:
    """Encode a typical nucleus's (z, y, x) radii as the network's extra inputs.

    Without them, two lumps of chromatin in a large nucleus look just like two small nuclei.
    """
    return 2 * np.log(radii[:2] / _USUAL_RADIUS_VOX)


def network_shapes(
    pixels: np.ndarray, network: FieldNetwork, search: Search, device: torch.device
) -> Iterator[tuple[Shape, float]]:
    """Yield each nucleus in a (z, y, x) tile, with the square root of its contrast."""
    outputs = network_outputs(network, search.levels, pixels, device, size_hints(search.radii))
    neck, least_volume = search.settings.neck_share, search.least_volume
    labels = group_votes(
        outputs["mask"][0] > 0, outputs["offset"], search.radii, neck, least_volume
    )
    probability = outputs["mask"][0].sigmoid().cpu().numpy()
    image = filled(pixels, search.levels)
    reach = 2 * np.ceil(1.5 * search.radii / _BACKGROUND_BIN_VOX).astype(int) + 1
    background = ndimage.minimum_filter(
        np.asarray(binned(image, (_BACKGROUND_BIN_VOX,) * 3)), reach
    )
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if box is None:
            continue
        mask = _largest_piece(labels[box] == label)
        shape = Shape.trimmed(box_origin(box), mask)
        contrast = (
            max(image[box][mask].mean() - background[*shape.centre // _BACKGROUND_BIN_VOX], 0)
            ** 0.5
        )
        # A faint one must be larger, to have the total intensity of the smallest bright one.
        faintness = max(search.brightness / (contrast + 1e-9), 1) ** 2
        is_large = mask.sum() >= faintness * least_volume and len(shape.mask) >= search.least_depth
        is_sure = probability[box][mask].mean() >= _LEAST_PROBABILITY
        if is_large and is_sure and contrast >= search.least_contrast:
            yield shape, float(contrast)


def _largest_piece(mask: np.ndarray) -> np.ndarray:
    pieces, count = ndimage.label(mask)
    return mask if count == 1 else pieces == 1 + np.bincount(pieces[mask])[1:].argmax()
