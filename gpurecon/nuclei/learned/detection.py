"""The shapes of the nuclei that the network finds in one tile."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage

from gpurecon.imaging.binning import binned
from gpurecon.imaging.missing import filled
from gpurecon.network.inference import Outputs, network_outputs
from gpurecon.network.unet import FieldNetwork
from gpurecon.nuclei.learned.grouping import group_votes
from gpurecon.nuclei.learned.sizes import decode_radii, gives_size, size_hints
from gpurecon.nuclei.search import Search
from gpurecon.nuclei.shapes import Shape, ellipsoid_volume
from gpurecon.structures.boxes import box_origin

MARGIN_VOX = 24  # a large nucleus's radius, and what the network sees beyond it
PLANE_MARGIN_VOX = 48  # likewise for a plane, whose nuclei are kept larger
# In the extras of a network that learned a lab's own outlines, whose volumes are then reported.
OUTLINES_ARE_SURFACES = "outlines_are_surfaces"
# Fitted to held-out images: a probability of 0.4. Experts label only some of the faint nuclei, so a
# network that learned from them is unsure of those, and one half would shrink their outlines.
_LEAST_LOGIT = -0.4
_LEAST_PROBABILITY = 0.6  # fitted: the mean over a nucleus; patches of haze stay near a half
_BACKGROUND_BIN_VOX = 3  # averages the noise out of the local background


def network_shapes(
    pixels: np.ndarray, network: FieldNetwork, search: Search, device: torch.device
) -> Iterator[tuple[Shape, float]]:
    """Yield each nucleus in a (z, y, x) tile, with the square root of its contrast."""
    hints = size_hints(search.radii, network.dims)
    outputs = network_outputs(network, search.levels, pixels, device, hints)
    labels = _labels(outputs, network, search)
    least_volume = search.least_volume
    probability = _probabilities_on_host(outputs["mask"][0])
    interior = None
    if "interior" in outputs and not network.extras.get(OUTLINES_ARE_SURFACES):
        interior = _probabilities_on_host(outputs["interior"][0])
    image = filled(pixels, search.levels)
    background = _local_background(image, search.radii)

    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if box is None:
            continue
        mask = _largest_piece(labels[box] == label)
        shape = Shape.trimmed(box_origin(box), mask)
        height = image[box][mask].mean() - background[*shape.centre // _BACKGROUND_BIN_VOX]
        contrast = max(height, 0) ** 0.5
        # A faint one must be larger, by the square root of how much fainter it is.
        faintness = max(search.brightness / (contrast + 1e-9), 1)
        is_large = mask.sum() >= faintness * least_volume and len(shape.mask) >= search.least_depth
        is_sure = probability[box][mask].mean(dtype=float) >= _LEAST_PROBABILITY
        if is_large and is_sure and contrast >= search.least_contrast:
            if interior is not None:
                shape = replace(shape, interior_share=float(interior[box][mask].mean(dtype=float)))
            yield shape, float(contrast)


def _probabilities_on_host(logits: torch.Tensor) -> np.ndarray:
    """Return probabilities in half precision, which is ample for a mean and halves the copy."""
    return logits.sigmoid().half().cpu().numpy()


def _labels(outputs: Outputs, network: FieldNetwork, search: Search) -> np.ndarray:
    """Turn the network's maps for a tile into (z, y, x) labels."""
    offsets = outputs["offset"]
    if network.dims == 2:
        offsets = torch.cat([torch.zeros_like(offsets[:1]), offsets])  # none along z
    sizes, least_logit = None, 0.0
    if gives_size(network):  # such a network has also learned from real labels
        least_logit = _LEAST_LOGIT
        radii = decode_radii(outputs["size"].movedim(0, -1).cpu().numpy())
        sizes = ellipsoid_volume(radii, search.is_plane)
    inside = outputs["mask"][0] > least_logit
    neck = search.settings.neck_share
    return group_votes(inside, offsets, search.radii, neck, search.least_volume, sizes)


def _local_background(image: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return, for each bin of the image, the darkest bin within one and a half radii."""
    window = 2 * np.ceil(1.5 * radii / _BACKGROUND_BIN_VOX).astype(int) + 1
    return ndimage.minimum_filter(np.asarray(binned(image, (_BACKGROUND_BIN_VOX,) * 3)), window)


def _largest_piece(mask: np.ndarray) -> np.ndarray:
    pieces, count = ndimage.label(mask)
    return mask if count == 1 else pieces == 1 + np.bincount(pieces[mask])[1:].argmax()
