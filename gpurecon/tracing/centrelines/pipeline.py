"""From a distance field to unbranched centrelines."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from gpurecon.fields.block_result import BlockResult, read_maps
from gpurecon.fields.maps import Maps
from gpurecon.fields.plan import FieldPlan
from gpurecon.fields.radii import measure_radii
from gpurecon.fields.sampling import Voxels
from gpurecon.fields.thinning import plane_centrelines
from gpurecon.runtime.devices import (
    Device,
    array_or_tensor,
    host_array,
    on_cpu_if_full,
    resolve_device,
)
from gpurecon.runtime.progress import progress_bar
from gpurecon.structures.curves import Curves
from gpurecon.tracing.centrelines.columns import cluster_columns, enclose_columns
from gpurecon.tracing.centrelines.foreground import find_foreground
from gpurecon.tracing.centrelines.linking import link_columns
from gpurecon.tracing.centrelines.seeds import choose_seeds
from gpurecon.tracing.centrelines.skeletons import build_skeletons
from gpurecon.tracing.settings import TraceSettings


def trace_maps(
    maps: Maps,
    pixels: np.ndarray,
    plan: FieldPlan,
    settings: TraceSettings,
    device: torch.device,
    progress: bool = False,
) -> BlockResult:
    """Find the centrelines in the maps of a working image, and read the rest off the maps."""
    signal = plan.levels.bright
    curves = find_centrelines(
        maps.field, settings, image=pixels, signal=signal, device=device, progress=progress
    )
    return read_maps(curves, maps, pixels, plan)


def find_centrelines(
    field: Voxels,
    settings: TraceSettings | None = None,
    *,
    image: np.ndarray | None = None,
    signal: float = 0.0,
    device: Device = "auto",
    progress: bool = False,
) -> Curves:
    """Find the centrelines of a float32 field, with radii from ``image`` or else from the field.

    In a single plane, where no column can pass behind another, the field's ridges are thinned.

    Parameters
    ----------
    field
        The (z, y, x) distance field.
    settings
        A `gpurecon.TraceSettings`.
    image, signal
        For `measure_radii`.
    device
        ``"auto"``, or a torch device.
    progress
        Whether to show a progress bar.

    Returns
    -------
    `Curves`.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    settings = settings or TraceSettings()
    if len(field) == 1:
        field = host_array(field)
        return plane_centrelines(
            field, settings.threshold, field if image is None else image, signal
        )
    with progress_bar(None, "tracing", progress, total=4) as bar:

        def centrelines_on(device: torch.device) -> Curves:
            field_there = array_or_tensor(field, device)
            curves = _stack_centrelines(field_there, settings, device, bar)
            bar.update()
            image_there = field_there if image is None else array_or_tensor(image, device)
            return measure_radii(curves, image_there, signal)

        return on_cpu_if_full(centrelines_on, resolve_device(device))


def _stack_centrelines(
    field: Voxels, settings: TraceSettings, device: torch.device, bar: Any
) -> Curves:
    foreground = find_foreground(field, settings)
    if not len(foreground.points):
        return Curves.join([])
    seeds = choose_seeds(foreground, field, settings)
    if not len(seeds.points):
        return Curves.join([])
    bar.update()
    labels = cluster_columns(foreground, seeds, settings, device=device)
    bar.update()
    columns = enclose_columns(foreground, labels, device=device)
    if not len(columns.centres):
        return Curves.join([])
    bar.update()
    return build_skeletons(columns, link_columns(columns, field, settings), field)
