"""From a distance field to unbranched centrelines: all the stages that need voxels."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from gpurecon.fields.findings import Findings, read_maps
from gpurecon.fields.maker import FieldMaker, Maps
from gpurecon.fields.radii import measure_radii
from gpurecon.fields.recipe import FieldRecipe
from gpurecon.fields.sampling import Voxels
from gpurecon.fields.thinning import thinned_ridges
from gpurecon.runtime.devices import Device, on_cpu_if_full, placed, resolve_device
from gpurecon.runtime.progress import progress_bar
from gpurecon.structures.curves import Curves
from gpurecon.tracing.centrelines.columns import choose_seeds, cluster_columns, enclose_columns
from gpurecon.tracing.centrelines.foreground import find_foreground
from gpurecon.tracing.centrelines.linking import link_columns
from gpurecon.tracing.centrelines.skeletons import build_skeletons
from gpurecon.tracing.settings import TraceSettings


def find_neurites(
    pixels: np.ndarray, maker: FieldMaker, settings: TraceSettings, progress: bool = False
) -> Findings:
    """What a (z, y, x) working image in memory shows."""
    return neurites_in(
        maker(pixels, progress), pixels, maker.recipe, settings, maker.device, progress
    )


def neurites_in(
    maps: Maps,
    pixels: np.ndarray,
    recipe: FieldRecipe,
    settings: TraceSettings,
    device: torch.device,
    progress: bool = False,
) -> Findings:
    signal = recipe.levels.bright
    curves = find_centrelines(
        maps.field, settings, image=pixels, signal=signal, device=device, progress=progress
    )
    return read_maps(curves, maps, pixels, recipe)


def find_centrelines(
    field: np.ndarray,
    settings: TraceSettings | None = None,
    *,
    image: np.ndarray | None = None,
    signal: float = 0.0,
    device: Device = "auto",
    progress: bool = False,
) -> Curves:
    """Centrelines of a float32 (z, y, x) field, with radii from ``image`` or else the field.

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
    if len(field) == 1:
        curves = thinned_ridges(field, (settings or TraceSettings()).threshold)
        return measure_radii(curves, field if image is None else image, signal)
    with progress_bar(None, "tracing", progress, total=4) as bar:

        def centrelines_on(place: torch.device) -> Curves:
            values = placed(field, place)
            curves = _centrelines(values, settings, place, bar)
            return measure_radii(curves, values if image is None else placed(image, place), signal)

        return on_cpu_if_full(centrelines_on, resolve_device(device))


def _centrelines(
    field: Voxels, settings: TraceSettings | None, device: torch.device, bar: Any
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
