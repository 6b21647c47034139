"""New cable for a tracing: along the brightest path to a click, or from the tracer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.editing.decisions import Pair
from gpurecon.assembly.editing.extension import brightest_path, path_from
from gpurecon.graphs.traversal import child_counts
from gpurecon.proofreading.image import TracedImage
from gpurecon.structures.forest import Forest
from gpurecon.structures.volume import Volume

Tracer = Callable[[Forest, Volume, Sequence[float]], Forest]  # as `gpurecon.tracing.trace_onward`
_MEETING_VOX = 8  # working voxels: a new end this near to another tree is offered as a join


@dataclass(frozen=True)
class Growth:
    """Cable to add to a forest.

    Attributes
    ----------
    node
        The row of the forest that it grows from.
    tree
        In the forest's units. Its first row is its root, and stands for ``node``.
    meetings
        Where it ends at another tree, which may be the same neurite: the row of that end in
        ``tree``, and the nearest row of the forest.
    """

    node: int
    tree: Forest
    meetings: tuple[Pair, ...] = ()


def clicked_branch(forest: Forest, image: TracedImage, node: int, end: Sequence[float]) -> Growth:
    """Return the brightest path from the row ``node`` to a point in the forest's units."""
    ends = image.to_voxels([forest.points[node], end])
    path = brightest_path(image.volume.like(image.pixels), ends, image.is_dark)
    return _with_meetings(forest, image, node, path_from(forest, node, image.to_tracing(path)))


def traced_onward(forest: Forest, image: TracedImage, node: int, tracer: Tracer) -> Growth:
    """Return what the ``tracer`` finds beyond the row ``node``."""
    record = {**forest.provenance, "channel": image.channel}
    known = replace(image.in_voxels(forest), provenance=record)
    found = tracer(known, image.volume, known.points[node].tolist())
    tree = replace(found, points=image.to_tracing(found.points), radii=found.radii * image.scale[2])
    return _with_meetings(forest, image, node, tree)


def _with_meetings(forest: Forest, image: TracedImage, node: int, tree: Forest) -> Growth:
    labels = forest.tree_labels()
    others = np.flatnonzero(labels != labels[node])
    ends = np.flatnonzero(child_counts(tree.parent) == 0)
    working_voxel = image.scale * image.working_voxel
    distance, nearest = KDTree(forest.points[others] / working_voxel).query(
        tree.points[ends] / working_voxel, distance_upper_bound=_MEETING_VOX
    )
    meets = np.isfinite(distance)
    meetings = zip(ends[meets].tolist(), others[nearest[meets]].tolist(), strict=True)
    return Growth(node, tree, tuple(meetings))
