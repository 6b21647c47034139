"""BigDataViewer's layout, which is the same in HDF5 and N5.

A "setup" is one channel of one tile, angle and illumination, and has a pyramid for each time. An
XML file beside the container says which setup is which, and gives the voxel size.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.formats.stored import Stored, by_frames, check_scene, micrometres
from gpurecon.structures.boxes import Box


def open_setups(
    path: Path,
    scene: int,
    stacks: Mapping[tuple[int, int], str],
    open_stack: Callable[[str], Stored],
) -> Stored:
    """Open one scene as (t, c, z, y, x).

    ``stacks`` has the name of the full resolution for each pair of a setup's and a time's ids, and
    ``open_stack`` opens such a name. Setups that differ only in their channel are one scene.
    Without the XML file, each setup is a scene.
    """
    described = _view_setups(path)
    scenes: dict[object, list[int]] = {}
    for setup in sorted({setup for setup, _ in stacks}):
        view, channel = _view_and_channel(described.get(setup))
        others = [_view_and_channel(described.get(other))[1] for other in scenes.get(view, [])]
        scenes.setdefault(setup if channel is None or channel in others else view, []).append(setup)
    check_scene(path, scene, len(scenes))
    setups = list(scenes.values())[scene]
    times = sorted({time for setup, time in stacks if setup in setups})
    first = open_stack(next(stacks[setups[0], t] for t in times if (setups[0], t) in stacks))

    def frame(index: tuple[int, ...], box: Box) -> np.ndarray:
        time, setup = times[index[0]], setups[index[1]]
        stack = open_stack(stacks[setup, time]) if (setup, time) in stacks else None
        if stack is None or (stack.shape, stack.dtype) != (first.shape, first.dtype):
            raise InputError(
                f"{path}: setup {setup} at time point {time} is missing, or differs from the first "
                "in size or type; export that stack by itself"
            )
        return stack.read(box)

    return replace(
        first,
        axes="TC" + first.axes,
        shape=(len(times), len(setups), *first.shape),
        read=by_frames(frame, 2, first.dtype),
        spacing=_spacing(described.get(setups[0])) or first.spacing,
        scenes=len(scenes),
    )


def _view_setups(path: Path) -> dict[int, ElementTree.Element]:
    """Return the ViewSetup elements by id, from the XML file with the container's name."""
    file = path.with_suffix(".xml")
    if not file.is_file():
        return {}
    try:
        setups = ElementTree.parse(file).iter("ViewSetup")
        return {int(setup.findtext("id", "")): setup for setup in setups}
    except (ElementTree.ParseError, ValueError):
        raise InputError(f"{file}: is damaged; restore it, or move it away from {path}") from None


def _view_and_channel(setup: ElementTree.Element | None) -> tuple[object, str | None]:
    """Return what the channels of one scene share, and the setup's channel if it has one."""
    if setup is None:
        return None, None
    attributes = {item.tag: item.text for item in setup.iterfind("attributes/*")}
    channel = attributes.pop("channel", None)
    view = (attributes.get(name) for name in ("tile", "angle", "illumination"))
    return (*view, setup.findtext("size"), setup.findtext("voxelSize/size")), channel


def _spacing(setup: ElementTree.Element | None) -> dict[str, float | None]:
    if setup is None:
        return {}
    sides, unit = setup.findtext("voxelSize/size", "").split(), setup.findtext("voxelSize/unit")
    return {axis: micrometres(side, unit) for axis, side in zip("XYZ", sides, strict=False)}
