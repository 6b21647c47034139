"""All that is measured from an image's intensities: the blur, and each head's size and channels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from gpurecon.spines.shapes.channel import Channel
from gpurecon.spines.shapes.intensities import choose_regions, enrichment, intensities
from gpurecon.spines.shapes.sizes import Head, measure_head
from gpurecon.spines.shapes.tubes import fit_tubes

SIZES = ("intensity_volume", "intensity_area")  # a stack gives the first, and a plane the second
_SIZE_FLAGS = ("size_saturated", "size_cut_off")
_INTENSITIES = ("background", "head_intensity", "shaft_intensity", "head_to_shaft")
_INTENSITY_FLAGS = ("head_saturated", "shaft_saturated")


@dataclass(frozen=True)
class Photometry:
    """The (z, y, x) deviations of the blur in µm, and a ``table`` with one row for each head."""

    blur_um: np.ndarray
    table: pd.DataFrame

    @property
    def head_volumes(self) -> np.ndarray:
        """The volumes in µm³ that are no mere bounds; NaN for the others."""
        is_bound = self.table[list(_SIZE_FLAGS)].any(axis=1)
        return self.table["intensity_volume"].mask(is_bound).to_numpy(float)


def measure_heads(
    fill: Channel,
    channels: Sequence[Callable[[], Channel] | None],
    voxel_um: np.ndarray,
    shafts: list[np.ndarray],
    centres: np.ndarray,
) -> Photometry:
    """Measure the heads at (n, 3) ``centres``, which like the ``shafts`` are in µm.

    ``channels`` has a function that reads each channel of the image, and None for the ``fill``.
    They are read one at a time, to bound memory. If no shaft can be fitted, all is missing.
    """
    columns = _column_types([read is None for read in channels])
    tubes = fit_tubes(fill, voxel_um, shafts, centres) if len(centres) else []
    if not tubes:
        table = pd.DataFrame(index=range(len(centres)), columns=list(columns))
        return Photometry(np.full(3, np.nan), table.astype(columns))

    index = KDTree(centres)
    heads = [
        measure_head(fill, voxel_um, *pair, index) for pair in zip(centres, tubes, strict=True)
    ]
    all_regions = choose_regions(fill, voxel_um, heads, shafts)
    tables = [pd.DataFrame(map(_size_columns, heads))]
    for number, read in enumerate(channels):
        channel = read() if read else fill
        table = pd.DataFrame(intensities(channel, regions) for regions in all_regions)
        if read:
            table["enrichment"] = [enrichment(channel, fill, regions) for regions in all_regions]
        tables.append(table.add_suffix(f"_{number}"))
    return Photometry(tubes[0].blur, pd.concat(tables, axis=1)[list(columns)].astype(columns))


def _column_types(is_fill: Sequence[bool]) -> dict[str, str]:
    """Return the table's columns with their types. ``is_fill`` has a flag for each channel."""
    kinds = dict.fromkeys(SIZES, "float") | dict.fromkeys(_SIZE_FLAGS, "boolean")
    for number, is_the_fill in enumerate(is_fill):
        names = _INTENSITIES if is_the_fill else (*_INTENSITIES, "enrichment")
        kinds |= {f"{name}_{number}": "float" for name in names}
        kinds |= {f"{name}_{number}": "boolean" for name in _INTENSITY_FLAGS}
    return kinds


def _size_columns(head: Head) -> dict[str, float | bool]:
    """Return a head's size. In a plane it is the integrated intensity over the shaft's peak."""
    tube = head.tube
    is_plane = not tube.blur[0]
    peak = tube.intensity(tube.point[None])[0] if is_plane else np.nan
    return {
        "intensity_volume": np.nan if is_plane else head.volume,
        "intensity_area": head.volume * tube.concentration / peak,
        "size_saturated": head.is_saturated,
        "size_cut_off": head.is_cut_off,
    }
