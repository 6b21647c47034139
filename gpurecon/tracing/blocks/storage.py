"""The work folder of a tracing: what must stay the same in it, and how a block's result is kept."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpurecon.blocks.tasks import Arrays
from gpurecon.blocks.work_folder import FolderFormat
from gpurecon.fields.block_result import BlockResult
from gpurecon.fields.options import FieldOptions
from gpurecon.imaging.scale import checked_scale
from gpurecon.network.checkpoint import checkpoint_digest
from gpurecon.structures.curves import Curves
from gpurecon.structures.volume import Volume
from gpurecon.tracing.settings import TraceSettings

_CURVE_ARRAYS = ("points", "curve", "values")
_TRAIL_PREFIX = "trail_"
_SOMA_MARKS = "soma_cells"

# Format 1 has no soma marks, trails or cues, and no choice of scale or polarity.
FOLDER_FORMAT = FolderFormat(
    "gpurecon work folder",
    version=2,
    required_arrays=_CURVE_ARRAYS,
    implied_choices={"scale": [], "polarity": "auto"},
)


def folder_choices(
    volume: Volume, dtype: np.dtype, options: FieldOptions, settings: TraceSettings
) -> dict[str, Any]:
    """Return what must stay the same for a work folder to be resumed."""
    return {
        "input type": str(dtype),
        "channel": options.channel or 0,
        "field": options.method,
        "checkpoint": options.checkpoint and checkpoint_digest(options.checkpoint),
        "voxel flatness": volume.flatness if options.method in ("ridge", "mask") else None,
        "scale": checked_scale(options.scale),
        "polarity": options.polarity,
        **settings.as_dict(),
    }


def result_as_arrays(result: BlockResult) -> Arrays:
    """Return a block's result as the named arrays that are stored."""
    arrays = {_SOMA_MARKS: result.soma_marks}
    for name in _CURVE_ARRAYS:
        arrays[name] = getattr(result.curves, name)
        arrays[_TRAIL_PREFIX + name] = getattr(result.trails, name)
    return arrays


def result_from_arrays(arrays: Arrays) -> BlockResult:
    """Undo `result_as_arrays`. What a block of format 1 lacks is empty."""

    def curves(prefix: str) -> Curves:
        if prefix + "points" not in arrays:
            return Curves.join([])
        return Curves(*(arrays[prefix + name] for name in _CURVE_ARRAYS))

    marks = arrays.get(_SOMA_MARKS, np.zeros((0, 3), np.int32))
    return BlockResult(curves(""), curves(_TRAIL_PREFIX), marks)
