"""SENPAI in one call."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpurecon.blocks.stored import is_large
from gpurecon.errors import SettingsError
from gpurecon.io.atomic import PathLike
from gpurecon.io.config import load_settings
from gpurecon.io.images import open_volume, source_of
from gpurecon.runtime.devices import Device, resolve_device
from gpurecon.runtime.progress import progress_stage
from gpurecon.runtime.provenance import provenance
from gpurecon.structures.trees import Units
from gpurecon.tissue.markers import read_markers
from gpurecon.tissue.result import Tissue, neuron_table
from gpurecon.tissue.segmentation import Segmentation, segment_mask
from gpurecon.tissue.separation import separate_neurons
from gpurecon.tissue.settings import SegmentSettings

__all__ = ["Tissue", "segment"]

logger = logging.getLogger(__name__)

# A warning is given if more of the mask has no neuron. Specks and passing fibres are usually less.
_MAX_UNASSIGNED_SHARE = 0.1


def segment(
    image: Any,
    *,
    somas: Any = None,
    cores: bool = False,
    mask: Any = None,
    polarity: str = "auto",
    settings: SegmentSettings | PathLike | None = None,
    channel: int | None = None,
    voxel_size: Sequence[float] | None = None,
    units: Units | None = None,
    device: Device = "auto",
    seed: int = 0,
    progress: bool = False,
) -> Tissue:
    """Segment the neurons in a stack by SENPAI, separate them, and make a tree of each.

    Parameters
    ----------
    image
        A file, a `Volume`, or a (z, y, x) or (c, z, y, x) array or tensor.
    somas
        A label image, a table of points or the path of either; or rows of z, y, x in voxels.
        Points may have a fourth column, ``neuron``: a further point with a neuron's number claims
        a branch for it. In a `Forest` or an SWC file, each tree marks one neuron along all its
        cable. By default the somas are found; if there are none, ``cores`` applies.
    cores
        Take each large piece of the mask as a neuron, and give it the small ones nearby.
    mask
        An earlier result's `Tissue.segmentation`, or a mask image, to skip the segmentation.
    settings
        A `SegmentSettings`, a preset's name, or a TOML file.
    channel, polarity, voxel_size, units, device, seed, progress
        As for `trace`.

    Returns
    -------
    A `Tissue`.

    References
    ----------
    Cauzzo et al. 2024, Nature Communications.

    Examples
    --------
    >>> image = np.zeros((20, 40, 60), np.uint8)
    >>> image[8:13, 8:13] = image[8:13, 28:33] = 200
    >>> segment(image).table["neuron"].tolist()
    [1, 2]
    """
    volume = open_volume(image, voxel_size)
    config = load_settings(SegmentSettings, settings)
    if cores and somas is not None:
        raise SettingsError("`cores` and `somas` are two ways to mark neurons; give one")
    units = volume.output_units(units)
    device = resolve_device(device, like=volume.data)
    markers = None if somas is None else read_markers(somas, volume)

    # 1. Find the voxels of all neurons.
    if isinstance(mask, Segmentation):
        segmentation = mask
    else:
        channel = volume.channel_index(channel)
        segmentation = segment_mask(
            volume,
            mask=mask,
            polarity=polarity,
            settings=config,
            channel=channel,
            device=device,
            seed=seed,
            progress=progress,
        )
    if not len(segmentation.voxels):
        logger.warning("%s: nothing stands out from the background", volume.name)

    # 2. Divide them among the neurons, and trace a tree through each.
    spacing = np.array([1 / volume.flatness, 1, 1])
    with progress_stage("separating", progress and is_large(volume)):
        neurons = separate_neurons(segmentation, markers, cores, spacing, config)

    # 3. Convert the trees to the output's units, and record how they were made.
    record = provenance(
        volume.source,
        device,
        config,
        seed=seed,
        channel=volume.channel_index(channel),
        polarity=polarity,
        cores=cores,
        somas=source_of(somas),
        mask=source_of(mask),
        **volume.part_record(),
    )
    forest = replace(
        neurons.forest,
        points=neurons.forest.points / spacing,
        units="voxel",
        voxel_size=volume.full_voxel_size,
        provenance=record,
        origin=volume.origin,
    ).in_units(units)

    # 4. Measure each neuron.
    table = neuron_table(segmentation.voxels, neurons.voxel_neuron, forest, neurons.node_neuron)
    if len(table) and (share := np.mean(neurons.voxel_neuron == 0)) > _MAX_UNASSIGNED_SHARE:
        logger.warning(
            "%s: %.0f%% of the mask belongs to no neuron; if somas were missed, give `somas`",
            volume.name,
            100 * share,
        )
    return Tissue(segmentation, neurons.voxel_neuron, forest, table, volume)
