"""Tracings that are not SWC: Neurolucida's ASC, and SNT's own format."""

from __future__ import annotations

import gzip
import zlib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from gpurecon.errors import InputError, first_line
from gpurecon.graphs.traversal import orient, parent_edges
from gpurecon.io.formats.stored import micrometres_per, vendor_reader
from gpurecon.io.text import read_bytes, read_text
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE


def read_neurolucida(path: Path) -> Forest:
    """Read an ASC file through MorphIO, in µm. The soma becomes one node of its mean radius."""
    text = read_text(path)
    morphio = vendor_reader("morphio", path)
    try:
        cell = morphio.Morphology(text, "asc", warning_handler=morphio.WarningHandlerCollector())
    except (morphio.MorphioError, RuntimeError) as error:
        cause = " ".join(word for word in str(error).split() if "\x1b" not in word)[:200]
        raise InputError(
            f"{path}: not read as Neurolucida ASC ({cause}); export it as SWC"
        ) from None
    rows: list[tuple[float, ...]] = []  # z, y, x, radius, type and parent
    last_row: dict[int, int] = {}  # of each section
    if len(contour := cell.soma.points):
        centre = contour.mean(0)
        radius = np.linalg.norm(contour - centre, axis=1).mean() or cell.soma.diameters.mean() / 2
        rows.append((*centre[::-1], radius, SOMA_TYPE, -1))
    soma = len(rows) - 1  # -1 if there is none
    for section in cell.iter():
        parent = soma if section.is_root else last_row[section.parent.id]
        first = int(not section.is_root)  # a branch repeats its fork
        for point, diameter in zip(section.points[first:], section.diameters[first:], strict=True):
            rows.append((*point[::-1], diameter / 2, int(section.type), parent))
            parent = len(rows) - 1
        last_row[section.id] = parent
    table = np.reshape(rows, (-1, 6))
    return Forest(table[:, :3], table[:, 5], table[:, 3], table[:, 4], "um")


def read_snt(path: Path) -> Forest:
    """Read a ``.traces`` file, compressed or not, with the fitted paths where those are in use."""
    content = read_bytes(path)
    try:
        is_packed = content[:2] == b"\x1f\x8b"
        root = ElementTree.fromstring(gzip.decompress(content) if is_packed else read_text(path))
        if root.tag != "tracings":
            raise ValueError("it has no element 'tracings'")
        forest = _snt_forest(root)
    except (OSError, EOFError, zlib.error, ElementTree.ParseError, ValueError, KeyError) as error:
        raise InputError(
            f"{path}: not read as SNT's format ({first_line(error)}); export it as SWC"
        ) from None
    return forest


def _snt_forest(root: ElementTree.Element) -> Forest:
    """Return the forest in SNT's XML, in µm if it states a known unit.

    Each path is a chain of points, which may start on the nearest point of another path.
    """
    spacing = root.find("samplespacing")
    sample = {} if spacing is None else spacing.attrib
    paths = {path.attrib["id"]: path for path in root.iter("path")}
    traced = {name: path for name, path in paths.items() if "fittedversionof" not in path.attrib}
    nodes: list[list[float]] = []  # z, y, x and radius
    types: list[int] = []
    spans: dict[str, slice] = {}  # the rows of each path
    for name, path in traced.items():
        shown = paths[path.attrib["fitted"]] if path.get("usefitted") == "true" else path
        for point in shown.iter("point"):
            # "xd" is in the image's units. Without it, "x" is in voxels.
            place = [
                point.get(f"{a}d") or float(point.attrib[a]) * float(sample.get(a, 1))
                for a in "zyx"
            ]
            nodes.append([*map(float, place), float(point.get("r", 0)) or np.nan])
        spans[name] = slice(len(types), len(nodes))
        types += [int(path.get("swctype", 0))] * (len(nodes) - len(types))
    table = np.reshape(nodes, (-1, 4))
    parent = np.arange(len(nodes)) - 1
    for name, path in traced.items():
        if (first := spans[name].start) == spans[name].stop:
            continue
        parent[first] = -1
        if (host := path.get("startson")) is not None:
            rows = spans[paths[host].get("fittedversionof", host)]
            fork = [
                float(path.get(f"starts{a}", at))
                for a, at in zip("zyx", table[first], strict=False)
            ]
            parent[first] = rows.start + np.linalg.norm(table[rows, :3] - fork, axis=1).argmin()
    reached = orient(len(parent), parent_edges(parent), np.flatnonzero(parent < 0))[1]
    if len(reached) < len(parent):
        raise ValueError("its paths start on one another in a circle")
    factor = micrometres_per(sample.get("units"))
    table = table * (factor or 1)
    return Forest(table[:, :3], parent, table[:, 3], np.array(types), "um" if factor else None)
