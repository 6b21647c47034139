"""A folder of skeletons with its viewer state, and the image that belongs behind them."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike, write_json
from gpurecon.io.formats.stores.locations import RemoteFolder
from gpurecon.io.images import read_volume
from gpurecon.io.output_folder import OutputFolder
from gpurecon.io.viewer.skeletons import skeleton_files
from gpurecon.io.viewer.state import Backdrop, viewer_state
from gpurecon.runtime.provenance import provenance
from gpurecon.structures.trees import Trees
from gpurecon.structures.volume import as_volume

logger = logging.getLogger(__name__)

STATE_FILE = "state.json"


def backdrop_of(
    trees: Sequence[Trees], image: str | None, channel: int | None, **reading: Any
) -> Backdrop | None:
    """Open ``image`` with keywords of `read_volume`, or else the one that all the trees record.

    Unless a voxel size is given, the image gets the one with which the first tree was traced.
    """
    record = trees[0].provenance if trees else {}
    recorded = [_recorded_image(tree) for tree in trees]
    if image is None:
        if not recorded or not all(other == recorded[0] and other["path"] for other in recorded):
            return None
        reading = recorded[0] | {key: value for key, value in reading.items() if value is not None}
    try:
        volume = read_volume(**(reading if image is None else {"path": image, **reading}))
        if trees and trees[0].voxel_size and not reading.get("voxel_size"):
            part = volume.level(record.get("level") or 0).part
            factors = part.sampling.factors if part else 1
            volume = as_volume(volume, np.divide(trees[0].voxel_size, factors).tolist())
        return Backdrop(
            volume, volume.channel_index(record.get("channel") if channel is None else channel)
        )
    except InputError as error:
        if image is not None:
            raise
        logger.warning("the neurons are shown alone, unless `image` is given: %s", error)
        return None


def _recorded_image(tree: Trees) -> dict[str, Any]:
    """Return the keywords of `read_volume` for a tracing's whole image. The path may be None."""
    stated = tree.provenance.get("image")
    stated = stated if isinstance(stated, dict) else {"path": tree.provenance.get("input")}
    kinds = {"path": str, "axes": str, "scene": int, "time": int}
    sound = {key: stated[key] for key, kind in kinds.items() if isinstance(stated.get(key), kind)}
    return sound if sound.get("path", "array") != "array" else {"path": None}


def in_micrometres(
    tree: Trees, backdrop: Backdrop | None, voxel_size: Sequence[float] | None
) -> Trees:
    """Convert a tree in voxels. If nothing gives their size, a voxel is shown as 1 µm."""
    if tree.units != "voxel":
        return tree
    if backdrop is not None:
        return backdrop.placed(tree)
    size = voxel_size or tree.voxel_size
    return tree.in_units("um", (size[-1], *size)[-3:]) if size else replace(tree, units="um")


def write_viewer_folder(
    folder: PathLike,
    trees: Sequence[Trees],
    labels: Sequence[str],
    backdrop: Backdrop | None,
    url: str,
    tracings: list[str],
) -> bool:
    """Write the skeletons of trees in µm, and the state for when ``folder`` is served at ``url``.

    Return whether the state has the image, which it can only if that is a store at a URL.
    """
    address, layer = backdrop.address if backdrop else None, None
    if backdrop and address and isinstance(address.folder, RemoteFolder):
        layer = backdrop.layer(address.url, address, trees[0] if trees else None)
    state = viewer_state(trees, url, backdrop.voxel_size.tolist() if backdrop else (1, 1, 1), layer)
    files = skeleton_files(trees, labels) | {STATE_FILE: partial(write_json, content=state)}
    columns = {"id": range(1, len(trees) + 1), "label": list(labels)}
    sections = {
        "How to open it": (
            f"Serve this folder at {url} with CORS allowed, and paste {STATE_FILE} into the editor "
            "behind Neuroglancer's {} button. Or run gpurecon extract again with --serve."
        ),
        "Neurons": pd.DataFrame({**columns, "cable_length": [tree.cable_length for tree in trees]}),
    }
    record = provenance(tracings, image=backdrop.volume.source if backdrop else None)
    OutputFolder(folder, "skeletons", tracings).save(files, "Skeletons", sections, record)
    return layer is not None
