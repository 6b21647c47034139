"""Measuring an image once, on samples, to make its `FieldPlan` and its working image."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from gpurecon.fields.custom_plan import CustomPlan
from gpurecon.fields.options import IMAGE_METHODS, FieldOptions
from gpurecon.fields.plan import NO_LEVELS, NO_PREPARATION, FieldPlan, as_field, prepare
from gpurecon.fields.ridge import MASK_THRESHOLD, ridge_threshold
from gpurecon.imaging.flicker import plane_gain_corrected
from gpurecon.imaging.intensity import Levels, measure_levels
from gpurecon.imaging.missing import imaged_part
from gpurecon.imaging.padding import box_within_padding
from gpurecon.imaging.preparation import Preparation
from gpurecon.imaging.scale import (
    UNSCALED,
    USUAL_WIDTHS,
    Resampling,
    Scale,
    checked_scale,
    choose_scale,
    remeasure_at_scale,
)
from gpurecon.imaging.tiling import sample_blocks
from gpurecon.imaging.widths import Widths, thin_neurite_widths
from gpurecon.runtime.devices import CPU, host_array, on_cpu_if_full
from gpurecon.structures.boxes import Box
from gpurecon.structures.volume import Volume

logger = logging.getLogger(__name__)

# The width at which each method works best, if that is not the network's.
_USUAL_WIDTHS = {
    "field": Widths(1.75, 1.75),  # a rendered field's own
    "mask": Widths(2.0, 2.0),  # the middle one of the ridge filter's blurs
    "ridge": Widths(2.0, 2.0),
}


def read_channel(volume: Volume, options: FieldOptions, *, in_memory: bool) -> Any:
    """Return the (z, y, x) channel to trace, with any flicker between planes evened out."""
    channel = host_array(volume.channel(options.channel))
    if in_memory:
        channel = np.asarray(channel)
    return plane_gain_corrected(channel) if options.takes_image else channel


def read_without_padding(volume: Volume, options: FieldOptions) -> tuple[np.ndarray, Box | None]:
    """Load the channel as `read_channel` does, but cut off an image's padded faces first.

    Also returns the box that is left, or None if nothing was cut off.
    """
    channel = np.asarray(host_array(volume.channel(options.channel)))
    if not options.takes_image:
        return channel, None
    box = box_within_padding(channel)
    if box is not None:
        logger.info("%s: is padded; only the part within is traced", volume.name)
        channel = np.ascontiguousarray(channel[box])
    return plane_gain_corrected(channel), box


def plan_field(
    channel: Any, volume: Volume, options: FieldOptions, device: torch.device, *, in_memory: bool
) -> tuple[FieldPlan, Any]:
    """Measure the plan for what `read_channel` gave, and return it with the working image.

    The working image is an array if ``in_memory``, and may otherwise be lazy.
    """

    def plan_on(device: torch.device) -> tuple[FieldPlan, Any]:
        preparation = NO_PREPARATION
        if options.takes_image:
            preparation = Preparation.of(channel, options.polarity, volume.name, device)
        elif options.method == "field":
            for block in sample_blocks(channel, 64, 2):
                as_field(block)  # refuses an image before anything is measured on it
        if options.method == "field" and in_memory:
            prepared = as_field(channel)  # once, where `prepare` would convert each box it reads
        else:
            prepared = prepare(channel, options.method, preparation)

        scale = _working_scale(imaged_part(prepared), volume, options, device)
        image_levels = NO_LEVELS
        if scale == UNSCALED:
            working = prepared if options.takes_image else channel
        else:
            logger.info("%s: working at %g × %g × %g voxels to one", volume.name, *scale)
            if options.takes_image:
                image_levels = measure_levels(imaged_part(prepared), device)
            # A lazy image may be read on a worker, which need not have this device.
            resample = Resampling.by(scale, channel.shape)
            working = resample(prepared, image_levels, device if in_memory else CPU)
        if in_memory:
            working = np.asarray(working)

        inverse_anisotropy = working_inverse_anisotropy(volume, scale, channel.shape)
        levels, threshold = _grey_levels(working, options.method, inverse_anisotropy, device)
        custom = None
        if options.network is not None:
            custom = CustomPlan.measure(options.network, working, levels, device)
        plan = FieldPlan(
            options.method,
            options.checkpoint,
            levels=levels,
            inverse_anisotropy=inverse_anisotropy,
            ridge_threshold=threshold,
            preparation=preparation,
            scale=scale,
            image_levels=image_levels,
            custom=custom,
        )
        return plan, working

    return on_cpu_if_full(plan_on, device)


def plan_at_own_scale(
    pixels: np.ndarray,
    method: str,
    checkpoint: str | None,
    device: torch.device,
    inverse_anisotropy: float = 1.0,
) -> FieldPlan:
    """Measure the plan for pixels that are a working image already, such as generated ones."""
    levels, threshold = _grey_levels(pixels, method, inverse_anisotropy, device)
    return FieldPlan(method, checkpoint, levels, inverse_anisotropy, threshold)


def working_inverse_anisotropy(volume: Volume, scale: Scale, shape: Sequence[int]) -> float:
    """Return `FieldPlan.inverse_anisotropy` for ``shape`` voxels of a volume at this ``scale``."""
    if scale == UNSCALED:
        return volume.flatness
    if not volume.full_voxel_size or volume.is_plane:
        return 1.0  # of unknown voxels, the working ones are as likely to be cubes as the image's
    depth, height, width = Resampling.by(scale, shape).factors
    return float(volume.flatness * np.sqrt(height * width) / depth)


def _working_scale(
    prepared: Any, volume: Volume, options: FieldOptions, device: torch.device
) -> Scale:
    """Return the user's scale, or the one at which thin neurites have the method's usual width."""
    widths = None if checked_scale(options.scale) else thin_neurite_widths(prepared, device)
    if widths and options.takes_image and volume.is_plane:
        widths = remeasure_at_scale(widths, prepared, device)
    # Without a measured width, only an image's voxel size tells something: what its optics resolve.
    voxel_size = volume.voxel_size if widths or options.takes_image else None
    usual = _USUAL_WIDTHS.get(options.method, USUAL_WIDTHS)
    z, y, x = choose_scale(widths, voxel_size, options.scale, usual)
    return (1.0 if volume.is_plane else z, y, x)


def _grey_levels(
    working: Any, method: str, inverse_anisotropy: float, device: torch.device
) -> tuple[Levels, float]:
    """Return `FieldPlan.levels` and `FieldPlan.ridge_threshold`, from samples."""
    if method not in IMAGE_METHODS:
        return NO_LEVELS, MASK_THRESHOLD if method == "mask" else 0.0
    working = imaged_part(working)
    levels = measure_levels(working, device)
    if method == "network":
        return levels, 0.0
    return levels, ridge_threshold(working, levels, inverse_anisotropy, device)
