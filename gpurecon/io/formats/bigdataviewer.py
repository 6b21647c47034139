"""BigDataViewer's layout, which is the same in HDF5 and N5.

A "setup" is one channel of one tile, angle and illumination, and has a pyramid for each time. An
XML file beside the container says which setup is which, and gives the voxel size.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NoReturn
from xml.etree import ElementTree

from gpurecon.errors import InputError
from gpurecon.io.formats.stored import Stored, check_scene, micrometres, stacked
from gpurecon.io.formats.stores.locations import Folder


def open_setups(
    path: Folder,
    scene: int,
    stacks: Mapping[tuple[int, int], str],
    open_stack: Callable[[str], Stored],
) -> Stored:
    """Open one scene as (t, c, z, y, x).

    ``stacks`` has the name of the pyramid for each pair of a setup's and a time's ids, and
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
    first_name = next(stacks[setups[0], t] for t in times if (setups[0], t) in stacks)
    first = open_stack(first_name)

    def checked_stack(index: tuple[int, ...]) -> Stored:
        time, setup = times[index[0]], setups[index[1]]
        name = stacks.get((setup, time))
        stack = first if name == first_name else open_stack(name) if name else None
        if stack is not None and (stack.shape, stack.dtype) == (first.shape, first.dtype):
            return stack

        def refuse(_: object) -> NoReturn:  # the other stacks can still be read
            raise InputError(
                f"{path}: setup {setup} at time point {time} is missing, or differs from the first "
                "in size or type; export that stack by itself"
            )

        return replace(first, read=refuse, stored_chunks=None)

    return replace(
        stacked("TC", (len(times), len(setups)), checked_stack),
        spacing=_spacing(described.get(setups[0])) or first.spacing,
        scenes=len(scenes),
    )


def _view_setups(path: Folder) -> dict[int, ElementTree.Element]:
    """Return the ViewSetup elements by id, from the XML file with the container's name."""
    name = f"{path.path.stem}.xml"
    if (text := path.parent.look_for(name)) is None:
        return {}
    try:
        setups = ElementTree.fromstring(text).iter("ViewSetup")
        return {int(setup.findtext("id", "")): setup for setup in setups}
    except (ElementTree.ParseError, ValueError):
        raise InputError(
            f"{path.parent / name}: is damaged; restore it, or move it away from {path}"
        ) from None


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
