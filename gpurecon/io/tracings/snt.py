"""SNT's ``.traces``: XML with chains of points, called paths, that start or end on one another.

The format is described at https://imagej.net/plugins/snt/extending.
"""

from __future__ import annotations

import gzip
import logging
import zlib
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np

from gpurecon.errors import InputError, first_line
from gpurecon.graphs.traversal import component_labels, orient, parent_edges
from gpurecon.io.formats.stored import micrometres_per
from gpurecon.io.text import read_bytes, read_text
from gpurecon.io.tracings.conventions import closes_no_loop
from gpurecon.structures.forest import Forest

logger = logging.getLogger(__name__)

_BROKEN_FILE = (OSError, EOFError, zlib.error, ParseError, ValueError, OverflowError, LookupError)


def read_snt(file: Path, time: int | None = None) -> Forest:
    """Read one frame of a file, compressed or not, with the fitted paths where those are in use.

    The forest is in µm if the file states a known unit. ``time`` counts the traced frames from 0.
    """
    content = read_bytes(file)
    try:
        is_packed = content[:2] == b"\x1f\x8b"
        root = fromstring(gzip.decompress(content) if is_packed else read_text(file).lstrip())
        if root.tag != "tracings":
            raise ValueError("it has no element 'tracings'")
        return _Document(file, root).forest(time)
    except InputError:
        raise
    except _BROKEN_FILE as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else first_line(error)
        raise InputError(f"{file}: not read as SNT's format ({cause}); export it as SWC") from None


class _Document:
    """The paths of one file by their ids, and the voxel size that they share."""

    def __init__(self, file: Path, root: Element) -> None:
        self.file = file
        spacing = root.find("samplespacing")
        self.spacing = {} if spacing is None else spacing.attrib
        self.paths = {path.attrib["id"]: path for path in root.iter("path")}

    def forest(self, time: int | None) -> Forest:
        """Return the paths of one frame, joined as the file says."""
        chains = {name: self._chain(self._shown(name)) for name in self._names_in_frame(time)}
        chains = {name: chain for name, chain in chains.items() if len(chain)}
        if not chains:
            return Forest.empty()
        forest = Forest.concatenate(list(chains.values()))
        starts = dict(zip(chains, forest.roots.tolist(), strict=True))
        types = [int(self.paths[name].get("swctype", 0)) for name in chains]
        path_of_node = forest.tree_labels()

        joins = self._joins(chains, starts)
        is_used = closes_no_loop(path_of_node[joins])
        if loops := int((~is_used).sum()):
            logger.warning("%s: left out %d joins that close a loop", self.file, loops)
        joins = joins[is_used]

        # Each tree is rooted at the start of the one path that joins no other.
        edges = np.concatenate([parent_edges(forest.parent), joins])
        joins_another = np.isin(np.arange(len(chains)), path_of_node[joins[:, 0]])
        candidates = forest.roots[np.argsort(joins_another, kind="stable")]
        tree = component_labels(len(forest), edges)[candidates]
        roots = candidates[np.unique(tree, return_index=True)[1]]

        factor = micrometres_per(self.spacing.get("units"))
        return replace(
            forest,
            points=forest.points * (factor or 1),
            parent=orient(len(forest), edges, roots)[0],
            radii=forest.radii * (factor or 1),
            types=np.array(types, np.int64)[path_of_node],
            units="um" if factor else None,
        )

    def _names_in_frame(self, time: int | None) -> list[str]:
        """Return the ids of the paths that were traced in one frame of a time-lapse."""
        frame_of = {
            name: int(path.get("frame", 1))
            for name, path in self.paths.items()
            if "fittedversionof" not in path.attrib
        }
        frames = sorted(set(frame_of.values())) or [1]
        if not 0 <= (time or 0) < len(frames):
            last = len(frames) - 1
            raise InputError(f"{self.file}: has no time {time}; choose `time` from 0 to {last}")
        if time is None and len(frames) > 1:
            logger.warning(
                "%s: has paths in %d frames; taking the first (see `gpurecon extract --time`)",
                self.file,
                len(frames),
            )
        return [name for name, frame in frame_of.items() if frame == frames[time or 0]]

    def _shown(self, name: str) -> Element:
        """Return a path's fitted version if that is in use, and otherwise the path."""
        path = self.paths[name]
        is_fitted = path.get("usefitted") == "true"
        return self.paths.get(path.get("fitted", name), path) if is_fitted else path

    def _chain(self, path: Element) -> Forest:
        """Return the points of a path, each the parent of the next."""
        points = list(path.iter("point"))
        places = np.array([self._place(point) for point in points])
        if not np.isfinite(places).all():
            raise ValueError(f"path {path.get('id')} has a point that is not finite")
        radii = np.array([float(point.get("r", 0)) for point in points])
        return Forest(places, np.arange(len(points)) - 1, np.where(radii > 0, radii, np.nan))

    def _place(self, point: Element) -> list[float]:
        """Return a point's z, y, x in the image's units. "xd" is in those, and "x" in voxels."""
        return [
            float(point.get(f"{a}d") or float(point.attrib[a]) * float(self.spacing.get(a, 1)))
            for a in "zyx"
        ]

    def _joins(self, chains: dict[str, Forest], starts: dict[str, int]) -> np.ndarray:
        """Return the (m, 2) rows of each path's end that joins another path, and of the fork.

        ``starts`` holds the row of each path's first node. Joins at a path's start come first.
        """
        joins, orphans = [], []
        for end in ("start", "end"):
            for name, chain in chains.items():
                if (stated := self.paths[name].get(f"{end}son")) is None:
                    continue
                host = self.paths.get(stated, Element("path")).get("fittedversionof", stated)
                if host not in chains:
                    orphans.append(name)
                    continue
                node = 0 if end == "start" else len(chain) - 1
                fork = self._stated_fork(self.paths[name], end) or chain.points[node]
                nearest = np.linalg.norm(chains[host].points - fork, axis=1).argmin()
                joins.append((starts[name] + node, starts[host] + nearest))
        if orphans:
            logger.warning(
                "%s: %d paths (the first has id %s) branch from a path that is missing, and are "
                "not joined to it",
                self.file,
                len(orphans),
                orphans[0],
            )
        return np.array(joins, np.int64).reshape(-1, 2)

    def _stated_fork(self, path: Element, end: str) -> list[float] | None:
        """Return the z, y, x at which a path's "start" or "end" joins another, if it is stated."""
        for prefix in (f"{end}s", end):  # the description has "startsx", and SNT writes "startx"
            if f"{prefix}x" in path.attrib:
                return [float(path.attrib[prefix + axis]) for axis in "zyx"]
        points = list(self.paths[path.attrib[f"{end}son"]].iter("point"))
        index = int(path.get(f"{end}sindex", -1))
        return self._place(points[index]) if 0 <= index < len(points) else None
