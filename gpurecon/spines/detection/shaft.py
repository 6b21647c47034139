"""The centrelines of a surface's shafts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from gpurecon.graphs.groups import best_rows
from gpurecon.graphs.traversal import adjacency
from gpurecon.structures.curves import unit
from gpurecon.structures.mesh import Mesh

STEP_UM = 0.2  # the spacing of a centreline's nodes
_FLOW_STEPS = 3  # fitted: enough to shrink a shaft to a line
_CENTRING_UM = 0.8  # fitted: the smoothing of a first centreline
_SMOOTHING_UM = 0.5  # the final smoothing takes out the steps of voxels, and keeps the bends
_END_UM = 1.4  # fitted: the stretch at each end that may lie in a spine
_FURTHEST_END_UM = 5.0  # bounds the walk from there to the true end
_HEADING_NODES = 6  # that walk takes its direction over this many nodes
_DIRECTIONS = 8  # in which the wall of a cross-section is sought
_MIN_ENCLOSED_SHARE = 0.7  # this share of them must meet a wall; outside a tube, at most half do
_WIDEST_WALL = 1.25  # fitted: the distance to a wall is capped at this many times the median


def contract(mesh: Mesh) -> np.ndarray:
    """Return the (n, 3) vertices after implicit mean-curvature flow, which makes tubes lines."""
    weights = mesh.cotangent_weights()
    areas = mesh.vertex_areas()
    areas = np.maximum(areas, 1e-3 * areas.mean())
    radius = 2 * mesh.volume / areas.sum()  # that of a cylinder with this volume and area
    laplacian = diags_array(weights.sum(1)) - weights
    system = diags_array(areas) + radius**2 * laplacian
    solver = splu(system.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    points = mesh.vertices
    for _ in range(_FLOW_STEPS):
        points = solver.solve(areas[:, None] * points)
    return points


def find_shafts(mesh: Mesh, longest_spine: float) -> list[np.ndarray]:
    """Return a (k, 3) centreline for each shaft of a surface.

    These are the longest path through each connected piece, and then its branches that are longer
    than ``longest_spine``.
    """
    skeleton = contract(mesh)
    lengths = Mesh(skeleton, mesh.faces).lengths(mesh.edges) + 1e-9
    graph = adjacency(len(skeleton), mesh.edges, lengths)
    skeleton_index = KDTree(skeleton)
    surface_index = KDTree(mesh.vertices)
    shafts = []
    for path, is_branch in longest_paths(graph, longest_spine / 3, longest_spine):
        line = resample_line(skeleton[path])
        # A path runs on the contracted surface. The mean of the vertices nearby is on its axis.
        for node, rows in enumerate(skeleton_index.query_ball_point(line, _CENTRING_UM)):
            if rows:
                line[node] = skeleton[rows].mean(0)
        line = smooth_line(line, [_CENTRING_UM] * 3)
        line = _centre_and_extend(line, surface_index, is_branch)
        shafts.append(smooth_line(line, [_SMOOTHING_UM] * 3))
    return shafts


def longest_paths(
    graph: csr_array, min_trunk: float, min_branch: float, may_end: np.ndarray | bool = True
) -> Iterator[tuple[list[int], bool]]:
    """Yield the longest path in each connected piece of a graph, and then its branches.

    Each comes as its nodes, and whether it is a branch. A branch runs from the earlier paths to the
    node farthest from them. A path must be longer than ``min_trunk`` or ``min_branch``, and must
    end at a node in the mask ``may_end``.
    """
    piece = connected_components(graph, directed=False)[1]
    graph = graph.maximum(graph.T).tocsr()  # else each search would transpose it again

    def farthest_in_each_piece(distance: np.ndarray) -> np.ndarray:
        return best_rows(piece, -distance * may_end)

    # The node farthest from an arbitrary one is an end of the longest path.
    arbitrary = np.unique(piece, return_index=True)[1]
    starts = farthest_in_each_piece(dijkstra(graph, indices=arbitrary, min_only=True))
    distance, predecessor, _ = dijkstra(
        graph, indices=starts, return_predecessors=True, min_only=True
    )
    is_branch = False
    while True:
        ends = farthest_in_each_piece(distance)
        ends = ends[(distance * may_end)[ends] > (min_branch if is_branch else min_trunk)]
        if not len(ends):
            return
        new_nodes = []
        for end in ends.tolist():
            path = [end]
            while predecessor[path[-1]] >= 0:
                path.append(predecessor[path[-1]])
            new_nodes += path
            yield path[::-1], is_branch
        # No end is farther away than these were, so the search from them can stop there.
        from_new, before, _ = dijkstra(
            graph,
            indices=new_nodes,
            return_predecessors=True,
            limit=distance[ends].max(),
            min_only=True,
        )
        is_nearer = from_new < distance
        distance[is_nearer], predecessor[is_nearer] = from_new[is_nearer], before[is_nearer]
        is_branch = True


def nearest_sources(
    graph: csr_array, sources: np.ndarray, limit: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's distance through a graph to the nearest of ``sources``, and that source.

    The source is negative for a node that is farther than ``limit`` from all, or not connected.
    """
    distance, _, source = dijkstra(
        graph, directed=False, indices=sources, return_predecessors=True, limit=limit, min_only=True
    )
    return distance, source


def shaft_tangents(shafts: Sequence[np.ndarray]) -> np.ndarray:
    """Return the (n, 3) unit tangents at the nodes of all shafts, one shaft after another."""
    return unit(np.concatenate([np.gradient(line, axis=0) for line in shafts]))


def arc_lengths(line: np.ndarray) -> np.ndarray:
    """Return the (k,) distance along a polyline from its start to each of its nodes."""
    return np.r_[0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum()]


def resample_line(line: np.ndarray) -> np.ndarray:
    """Return a polyline with the same ends and evenly spaced nodes, at most `STEP_UM` apart."""
    arc = arc_lengths(line)
    positions = np.linspace(0, arc[-1], int(arc[-1] / STEP_UM) + 2)
    return np.column_stack([np.interp(positions, arc, column) for column in line.T])


def smooth_line(line: np.ndarray, sigmas_um: Sequence[float]) -> np.ndarray:
    """Blur a polyline with one deviation for each coordinate, and resample it. The ends stay."""
    line = resample_line(line)
    padding = int(4 * max(sigmas_um) / STEP_UM) + 1
    padded = np.pad(line, ((padding, padding), (0, 0)), "reflect", reflect_type="odd")
    columns = [gaussian_filter1d(c, s / STEP_UM) for c, s in zip(padded.T, sigmas_um, strict=True)]
    return resample_line(np.column_stack(columns)[padding:-padding])


def _centre_and_extend(line: np.ndarray, surface: KDTree, is_branch: bool) -> np.ndarray:
    """Centre a line in its tube, and find its ends again by walking along the tube.

    The longest path turns into the last spine, and the flow has drawn the true end in. A branch
    keeps its start, which is at a fork.
    """
    reach = 3 * float(np.median(surface.query(line)[0])) + 2 * STEP_UM
    trim = min(round(_END_UM / STEP_UM), (len(line) - 2) // 3)
    line = line[0 if is_branch else trim : len(line) - trim]
    for _ in range(2):
        shifts = [
            _shift_to_section_centre(point, tangent, surface, reach)[0]
            for point, tangent in zip(line, shaft_tangents([line]), strict=True)
        ]
        line = smooth_line(line + shifts, [_CENTRING_UM / 2] * 3)
    line = _walk_to_end(line, surface, reach)
    return line if is_branch else _walk_to_end(line[::-1], surface, reach)[::-1].copy()


def _walk_to_end(line: np.ndarray, surface: KDTree, reach: float) -> np.ndarray:
    """Add nodes after a line's last, along the middle of the tube, until they would leave it."""
    points = list(line)
    for _ in range(round(_FURTHEST_END_UM / STEP_UM)):
        heading = unit(points[-1] - points[max(-_HEADING_NODES, -len(points))])
        ahead = points[-1] + STEP_UM * heading
        shift, is_inside = _shift_to_section_centre(ahead, heading, surface, reach)
        if not is_inside:
            break
        points.append(points[-1] + STEP_UM * unit(STEP_UM * heading + shift / 2))
    return np.array(points)


def _shift_to_section_centre(
    point: np.ndarray, heading: np.ndarray, surface: KDTree, reach: float
) -> tuple[np.ndarray, bool]:
    """Return the shift to the centre of the tube's section, and whether the point is inside it.

    The section is made of the surface's vertices within ``reach`` that lie near the plane across
    ``heading``. The distance to its wall is capped, so that a spine's opening pulls little.
    """
    offsets = surface.data[surface.query_ball_point(point, reach)] - point
    along = offsets @ heading
    offsets = (offsets - along[:, None] * heading)[np.abs(along) < 0.6 * STEP_UM]
    if len(offsets) < _DIRECTIONS:
        return np.zeros(3), False
    distances = np.linalg.norm(offsets, axis=1)
    first = unit(offsets[distances.argmin()])
    angles = 2 * np.pi * np.arange(_DIRECTIONS)[:, None] / _DIRECTIONS
    directions = np.cos(angles) * first + np.sin(angles) * np.cross(heading, first)
    sector = (offsets @ directions.T).argmax(1)
    wall_distances = np.full(_DIRECTIONS, np.inf)
    np.minimum.at(wall_distances, sector, distances)
    has_wall = np.isfinite(wall_distances)
    if has_wall.mean() < _MIN_ENCLOSED_SHARE:
        return np.zeros(3), False
    wall_distances = np.minimum(wall_distances, _WIDEST_WALL * np.median(wall_distances[has_wall]))
    # Seen from a point off a circle's centre, the mean of the wall points is halfway to it.
    return 2 * wall_distances @ directions / _DIRECTIONS, True
