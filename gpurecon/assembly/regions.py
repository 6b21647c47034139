"""Settling joins region by region, and keeping of each region only what MIFT needs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpurecon.assembly.frame import Frame
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.settling import Options, settle
from gpurecon.structures.boxes import Box, Tile, box_origin, box_shape, is_within, moved_box
from gpurecon.structures.curves import Curves

REGION_NODES = 400_000  # with their halo, they take about half a GB while they are judged
HALO_VOX = 96  # what the join model sees of anything further away hardly counts
ROOT_PROBABILITY, LEAVES, CABLE, TANGENT = 0, 1, 2, slice(3, 6)  # the values of a region's keys


@dataclass(frozen=True)
class Region:
    """What lies in a ``core`` box, in the volume's voxels.

    Attributes
    ----------
    nodes : (n, 5) float32
        z, y, x, radius and worth, centreline by centreline.
    keys, key_rows
        The nodes at ends and at the sides of joins, and their rows among ``nodes``.
    options, places, tangents
        Joins by rows of ``keys``. A second side in another region is -1, and lies at its place.
        The flows are those of centrelines that run along the (m, 2, 3) tangents.
    ports, doors
        The ends of ``keys`` at which a centreline leaves the core, and where it does.
    """

    nodes: np.ndarray
    keys: Curves
    key_rows: np.ndarray
    options: Options
    places: np.ndarray
    tangents: np.ndarray
    ports: np.ndarray
    doors: np.ndarray


def region_tiles(
    cells: np.ndarray, counts: np.ndarray, side: int, shape: Sequence[int]
) -> Iterator[Tile]:
    """Boxes that fill a volume, each with few enough nodes. (k, 3) ``cells`` hold ``counts``."""
    waiting = [(tuple(slice(0, n) for n in shape), np.arange(len(cells)))]
    while waiting:
        box, rows = waiting.pop()
        spans = np.ptp(cells[rows], axis=0)
        if counts[rows].sum() <= REGION_NODES or not spans.any():
            yield Tile.around(box, HALO_VOX, shape)
            continue
        axis, places = int(spans.argmax()), cells[rows, spans.argmax()]
        middle = np.quantile(places, 0.5, weights=counts[rows] + 1e-9, method="inverted_cdf")
        cut = min(int(middle) + 1, places.max())
        halves = slice(cut * side, box[axis].stop), slice(box[axis].start, cut * side)
        for span, own in zip(halves, (places >= cut, places < cut), strict=True):
            waiting.append(((*box[:axis], span, *box[axis + 1 :]), rows[own]))


def around(frame: Frame, box: Box) -> tuple[Frame, np.ndarray]:
    """The frame with only the somas that reach into a box, and their numbers."""
    somas = frame.somas
    is_near = np.bincount(somas.owner, is_within(somas.filling, box), len(somas)) > 0
    return replace(frame, somas=somas.select(is_near)), np.flatnonzero(is_near)


def settle_region(
    curves: Curves, frame: Frame, somas: np.ndarray, tile: Tile, settings: AssemblySettings
) -> Region:
    """Of the centrelines in a tile. ``somas`` are the volume's numbers for those of the frame."""
    origin = box_origin(tile.outer)
    local = replace(
        frame,
        shape=box_shape(tile.outer),
        somas=frame.somas.moved(-origin),
        trails=_cropped(frame.trails, tile.outer),
    )
    settled = settle(_cropped(curves, tile.outer), local, settings)
    whole, every = settled.curves, settled.options
    # Nodes may lie a little outside the volume, and belong to the region there.
    clipped = whole.points.clip(0, np.subtract(local.shape, 1))
    is_own = is_within(clipped, moved_box(tile.core, -origin))
    own, own_row = whole.keep(is_own), np.where(is_own, is_own.cumsum() - 1, -1)
    points = own.points + origin

    is_key = np.zeros(len(whole.curve), bool)
    is_key[every.rows] = True
    key_rows = np.union1d(np.flatnonzero(is_key[is_own]), own.ends)
    roots = settled.roots
    cable = np.diff(roots.cable[is_own].cumsum()[key_rows], prepend=0)
    tangents, keys = whole.tangents(), np.flatnonzero(is_own)[key_rows]
    values = np.column_stack([roots.probability[keys], roots.leaves[keys], cable, tangents[keys]])

    options = every[is_own[every.rows[:, 0]]]
    rows, soma = own_row[options.rows], np.append(somas, -1)[options.soma]
    crossing = whole.edges[is_own[whole.edges].sum(1) == 1]
    is_last = is_own[crossing[:, 0]]
    return Region(
        np.column_stack([points, own.radius, settled.worth[is_own]]).astype(np.float32),
        Curves(points[key_rows], own.curve[key_rows], values),
        key_rows,
        replace(options, rows=np.where(rows < 0, -1, np.searchsorted(key_rows, rows)), soma=soma),
        whole.points[options.rows[:, 1]] + origin,
        tangents[options.rows],
        2 * own.curve[own_row[crossing].max(1)] + is_last,
        whole.points[crossing].mean(1) + origin,
    )


def _cropped(curves: Curves, box: Box) -> Curves:
    inside = curves.keep(is_within(curves.points, box, 1))
    inside = inside.keep((np.bincount(inside.curve) > 1)[inside.curve])
    return replace(inside, points=inside.points - box_origin(box))
