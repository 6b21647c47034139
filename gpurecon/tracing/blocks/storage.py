"""The work folder of a tracing: what must stay the same in it, and how a block's result is kept."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from gpurecon.blocks.run import BlockRun
from gpurecon.blocks.tasks import Arrays
from gpurecon.blocks.work_folder import REMEDY, FolderFormat
from gpurecon.errors import InputError
from gpurecon.fields.block_result import BlockResult
from gpurecon.fields.calibration import working_inverse_anisotropy
from gpurecon.fields.options import FieldOptions
from gpurecon.fields.plan import FieldPlan
from gpurecon.imaging.scale import checked_scale
from gpurecon.network.checkpoint import checkpoint_digest
from gpurecon.network.custom import CustomNetwork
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
    implied_choices={"scale": [], "polarity": "auto", "network": None},
)


def folder_choices(
    volume: Volume, dtype: np.dtype, options: FieldOptions, settings: TraceSettings
) -> dict[str, Any]:
    """Return what must stay the same for a work folder to be resumed.

    All settings count, also those of joining. The user's somas do not, as they play no part until
    the blocks are done. A new choice also needs its old value in the ``implied_choices`` of
    `FOLDER_FORMAT`.
    """
    return {
        "input type": str(dtype),
        "channel": volume.channel_index(options.channel),
        "field": options.method,
        **_network_choices(options.network),
        "checkpoint": options.checkpoint and checkpoint_digest(options.checkpoint),
        # The inverse of the anisotropy, on which the ridge filter depends.
        "voxel flatness": volume.flatness if options.method in ("ridge", "mask") else None,
        "scale": checked_scale(options.scale),
        "polarity": options.polarity,
        **settings.as_dict(),
    }


def _network_choices(network: CustomNetwork | None) -> dict[str, Any]:
    """Return what a resumed run must share with the first, of a user's own network.

    The size of its tiles is left out, so that a run which ran out of memory can use smaller ones.
    """
    if network is None:
        return {"network": None}
    record = network.record()
    return {"network": record.pop("name"), **{f"network {k}": v for k, v in record.items()}}


def saved_field_plan(
    run: BlockRun, options: FieldOptions, device: torch.device
) -> FieldPlan | None:
    """Return the plan that a work folder's finished blocks followed, or None if there are none."""
    plan = run.saved_plan(
        lambda record: FieldPlan.from_record(record["field"], options, run.volume)
    )
    if plan is None or run.folder is None:
        return None
    # Not every folder has the voxel size among its choices, but its plan has the proportions.
    before = plan.inverse_anisotropy
    now = working_inverse_anisotropy(run.volume, plan.scale, run.volume.shape)
    if not math.isclose(before, now, rel_tol=1e-6):
        raise InputError(
            f"{run.folder.path}: was made with another voxel size, by which a working voxel was "
            f"{1 / before:g} times as deep as wide, not {1 / now:g}; {REMEDY}"
        )
    # A function's weights and a module's code cannot be compared, but what they compute can.
    if plan.custom is not None and not plan.custom.responds_alike(device):
        raise InputError(
            f"{run.folder.path}: was made with a `network` that gave another field; {REMEDY}"
        )
    return plan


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
