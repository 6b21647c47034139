"""Scoring one region, and keeping of it only what the solver and the final trees need."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpurecon.assembly.features.cable import CableFeatures
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.join_graph import JoinGraph
from gpurecon.assembly.regions.sources import CentrelineSource
from gpurecon.assembly.scoring import ScoredGraph, score_centrelines
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.structures.boxes import Box, Tile, box_origin, box_shape, is_within, moved_box
from gpurecon.structures.curves import Curves

POINT, RADIUS, NEURITE_PROBABILITY = slice(0, 3), 3, 4  # the columns of `Region.node_table`


@dataclass(frozen=True)
class Region:
    """What lies in one region's core. All points are in the whole volume's voxels.

    Attributes
    ----------
    node_table : (n, 5) float32
        Every node, centreline by centreline.
    keys
        The same centrelines with only their k key nodes: the ends, and the sides of joins. Their
        values are all 1.
    key_rows : (k,)
        The key nodes' rows in ``node_table``.
    key_tangents : (k, 3)
        Their tangents, which point towards higher rows.
    cable
        Of the key nodes. Their ``integrals`` are taken from the key node before.
    joins
        Those whose first side is in the core, between rows of ``keys``. A second side outside the
        core is -1 there, and is found again by its point.
    join_tangents : (m, 2, 3)
        The tangents at the joins' sides, which tell what direction 1 means in their flow costs.
    boundary_ends : (b,)
        The ends of ``keys`` at which a centreline leaves the core. Polyline c has 2c and 2c + 1.
    boundary_points : (b, 3)
        Where it does.
    """

    node_table: np.ndarray
    keys: Curves
    key_rows: np.ndarray
    key_tangents: np.ndarray
    cable: CableFeatures
    joins: JoinGraph
    join_tangents: np.ndarray
    boundary_ends: np.ndarray
    boundary_points: np.ndarray


def score_region(
    source: CentrelineSource,
    frame: Frame,
    soma_numbers: np.ndarray,
    tile: Tile,
    settings: AssemblySettings,
) -> Region:
    """Score the centrelines in ``tile.outer`` as a volume of its own, and summarise the core.

    ``soma_numbers`` are the whole volume's numbers for the somas of ``frame``.
    """
    origin = box_origin(tile.outer)
    centrelines = source.load()
    local_frame = replace(
        frame,
        shape=box_shape(tile.outer),
        somas=frame.somas.moved(-origin),
        trails=_cropped(centrelines.trails, tile.outer),
        coverage=frame.coverage and frame.coverage.moved(-origin),
    )
    scored = score_centrelines(_cropped(centrelines.curves, tile.outer), local_frame, settings)

    # A node may lie a little outside the volume. It belongs to the region that is nearest.
    nearest_inside = scored.curves.points.clip(0, np.subtract(local_frame.shape, 1))
    in_core = is_within(nearest_inside, moved_box(tile.core, -origin))
    return _summarise(scored, in_core, origin, soma_numbers)


def _summarise(
    scored: ScoredGraph, in_core: np.ndarray, origin: np.ndarray, soma_numbers: np.ndarray
) -> Region:
    """Keep the nodes ``in_core``, pick the key nodes among them, and move all by ``origin``."""
    curves = scored.curves
    core = curves.keep(in_core).moved(origin)
    row_in_core = np.where(in_core, in_core.cumsum() - 1, -1)
    node_table = np.column_stack([core.points, core.radius, scored.neurite_probability[in_core]])

    is_side = np.zeros(len(in_core), bool)
    is_side[scored.joins.nodes] = True
    key_rows = np.union1d(np.flatnonzero(is_side[in_core]), core.ends)
    key_nodes = np.flatnonzero(in_core)[key_rows]  # the same, as rows of `curves`
    running_integrals = scored.cable.integrals[in_core].cumsum(0)[key_rows]
    cable = CableFeatures(
        scored.cable.root_probability[key_nodes].astype(np.float64),
        scored.cable.leaves_volume[key_nodes],
        np.diff(running_integrals, axis=0, prepend=0),
    )

    joins = scored.joins[in_core[scored.joins.nodes[:, 0]]]
    side_rows = row_in_core[joins.nodes]
    renumbered_joins = replace(
        joins,
        nodes=np.where(side_rows < 0, -1, np.searchsorted(key_rows, side_rows)),
        soma=np.append(soma_numbers, -1)[joins.soma],  # -1 stays -1
        points=joins.points + origin,
    )

    leaving_edges = curves.edges[in_core[curves.edges].sum(1) == 1]
    inner_nodes = row_in_core[leaving_edges].max(1)
    is_last_node = in_core[leaving_edges[:, 0]]  # the edge leads on to a higher row
    tangents = curves.tangents()
    return Region(
        node_table=node_table.astype(np.float32),
        keys=Curves(core.points[key_rows], core.curve[key_rows], np.ones((len(key_rows), 3))),
        key_rows=key_rows,
        key_tangents=tangents[key_nodes],
        cable=cable,
        joins=renumbered_joins,
        join_tangents=tangents[joins.nodes],
        boundary_ends=2 * core.curve[inner_nodes] + is_last_node,
        boundary_points=curves.points[leaving_edges].mean(1) + origin,
    )


def _cropped(curves: Curves, box: Box) -> Curves:
    """Keep what lies within a voxel of a box, measured from the box's origin."""
    inside = curves.keep(is_within(curves.points, box, 1)).without_single_nodes()
    return inside.moved(-box_origin(box))
