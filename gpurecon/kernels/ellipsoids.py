"""Minimum-volume enclosing ellipsoids of many groups at once (PointTree, eq. 18–45).

The method is the paper's primal-dual interior-point Newton iteration, with two changes that make it
scale. Points are lifted to (x, 1), which removes the centre from the unknowns. And the m × m Newton
matrix is then a diagonal plus a matrix of rank 10, so each group solves only a 10 × 10 system.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import torch

from gpurecon.errors import InputError
from gpurecon.kernels.cpu.ellipsoids import optimal_moments
from gpurecon.kernels.cpu.groups import add_outer_products, transform_by_group
from gpurecon.kernels.groups import group_maxima, group_sums, pack_groups
from gpurecon.kernels.inputs import as_column, as_points
from gpurecon.kernels.matrices import eigen, identity_like, inverse_cholesky, outer
from gpurecon.runtime.compiled import over_ranges
from gpurecon.runtime.devices import halving_on_oom

_ROW_WIDTH = 16  # points of one group in a packed row
_POINTS_AT_ONCE = 1 << 16  # stays in a CPU's cache
_POINTS_AT_ONCE_ON_DEVICE = 1 << 21  # bounds memory
_FLAT_SHARE = 1e-10  # a direction with less than this share of the largest variance has no extent
_MAX_ITERATIONS = 60  # a guard: the tolerance ends the loop
_CHECK_EVERY = 4  # iterations between a device's reports; a group that is solved stands still
_GROUPS_PER_THREAD = 100  # for fewer, waking a thread takes longer than the work


@dataclass(frozen=True)
class Ellipsoids:
    """The sets (x − c)ᵀ Q (x − c) ≤ 1, in float64 on the device of the points.

    Attributes
    ----------
    centres : (g, 3)
        c of each group.
    shapes : (g, 3, 3)
        Q of each group.
    """

    centres: torch.Tensor
    shapes: torch.Tensor


def enclosing_ellipsoids(
    points: Any, groups: Any, *, flat_radius: float = 0.5, tolerance: float = 1e-3
) -> Ellipsoids:
    """Find the ellipsoid of least volume around each group of points.

    Parameters
    ----------
    points : (n, 3)
        Their device is used.
    groups : (n,) int
        The group of each point, counted from 0. A number that no point has gets a ball at the
        origin.
    flat_radius
        The semi-axis in directions where a group has no extent. A flat, collinear or one-point
        group gets the least ellipse, segment or point, thickened by this.
    tolerance
        Each volume is proved to be within this share of the least. Every point is covered whatever
        the tolerance.

    Returns
    -------
    Each ellipsoid as (x − c)ᵀ Q (x − c) ≤ 1: ``centres`` c and ``shapes`` Q.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.

    Examples
    --------
    >>> cube = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0])] * 3)
    >>> shapes = enclosing_ellipsoids(cube, [0] * 8).shapes
    >>> torch.allclose(shapes[0], torch.eye(3).double() / 3)
    True
    """
    points = as_points(points, "points", 3)
    groups = as_column(groups, "groups", torch.int64, points)
    if flat_radius <= 0 or tolerance < 1e-6:
        raise InputError("flat_radius must be above 0, and tolerance at least 1e-6")
    if not len(points):
        return Ellipsoids(points.new_zeros((0, 3)), points.new_zeros((0, 3, 3)))
    groups, order = groups.sort(stable=True)
    points = points.index_select(0, order)
    count = int(groups[-1]) + 1
    starts = torch.searchsorted(groups, torch.arange(count + 1, device=groups.device)).cpu()

    def solve_in_chunks(step: int) -> Ellipsoids:
        # Chunks of about `step` points, cut only between groups.
        cuts = torch.searchsorted(starts, torch.arange(0, len(points), step)).tolist()
        bounds = sorted({*cuts, count})
        parts = []
        for first, last in itertools.pairwise(bounds):
            rows = slice(int(starts[first]), int(starts[last]))
            parts.append(
                _enclose(points[rows], groups[rows] - first, last - first, flat_radius, tolerance)
            )
        return Ellipsoids(*map(torch.cat, zip(*parts, strict=True)))

    on_cpu = points.device.type == "cpu"
    step = _POINTS_AT_ONCE if on_cpu else _POINTS_AT_ONCE_ON_DEVICE
    return halving_on_oom(solve_in_chunks, step, _ROW_WIDTH)


def _enclose(
    points: torch.Tensor, groups: torch.Tensor, count: int, flat_radius: float, tolerance: float
) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the (count, 3) centres and (count, 3, 3) shapes for one chunk of groups.

    Each group is solved in its own whitened frame, in which it is well conditioned.
    """
    # Whiten each group along its principal axes. Flat directions are mapped to 0.
    sizes = group_sums(torch.ones_like(points[:, :1]), groups, count).clamp(min=1)
    means = group_sums(points, groups, count) / sizes
    offsets = points - means.index_select(0, groups)
    variances, axes = eigen(_scatter_matrices(offsets, groups, count) / sizes[:, :, None])
    rounding = (1e-14 * means.norm(dim=1, keepdim=True)).square() + 1e-200
    flat = variances <= _FLAT_SHARE * variances[:, 2:] + rounding
    spreads = torch.where(flat, 1.0, variances).sqrt()
    whiten = axes.mT * (~flat / spreads)[:, :, None]
    whitened = _transformed(offsets, groups, whiten)

    # The optimal weights' mean is the centre, and their inverse covariance is Q, up to a factor.
    solve = _optimal_moments_on_cpu if points.device.type == "cpu" else _optimal_moments
    moments = solve(whitened, groups, flat, tolerance)
    whitened_centres = moments[:, :3, 3] / moments[:, 3:, 3]
    scatter = moments[:, :3, :3] / moments[:, 3:, 3:] - outer(whitened_centres)
    factor = inverse_cholesky(scatter) @ whiten
    centres = means + (axes * (whitened_centres * spreads)[:, None]).sum(2)

    # Scale each ellipsoid to touch its furthest point, and thicken its flat directions.
    offsets = points - centres.index_select(0, groups)
    scaled = _transformed(offsets, groups, factor)
    squared_radii = _dots(scaled, scaled)
    furthest = group_maxima(squared_radii, groups, count)
    thickness = axes.mT * (flat.double() / flat_radius)[:, :, None]
    shapes = factor.mT @ factor / furthest.clamp(min=1e-3)[:, None, None] + thickness.mT @ thickness
    # Test with Q itself, as a caller will, and enlarge the ellipsoid if rounding left a point out.
    furthest = group_maxima(_dots(_transformed(offsets, groups, shapes), offsets), groups, count)
    return centres, shapes / (furthest.clamp(min=1) * (1 + 1e-9))[:, None, None]


def _scatter_matrices(vectors: torch.Tensor, groups: torch.Tensor, count: int) -> torch.Tensor:
    """Return the (count, 3, 3) sums of the outer products of each group's (n, 3) vectors."""
    if not vectors.is_cpu:
        return group_sums(outer(vectors), groups, count)
    sums = vectors.new_zeros((count, 3, 3))
    add_outer_products(vectors.contiguous().numpy(), groups.numpy(), sums.numpy())
    return sums


def _transformed(
    vectors: torch.Tensor, groups: torch.Tensor, matrices: torch.Tensor
) -> torch.Tensor:
    """Multiply each of (n, 3) vectors by its group's (3, 3) matrix."""
    if not vectors.is_cpu:
        return (matrices[groups] * vectors[:, None]).sum(2)
    products = vectors.new_empty(vectors.shape)
    transform_by_group(*(t.contiguous().numpy() for t in (vectors, groups, matrices, products)))
    return products


def _dots(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    """Return the dot products of (n, 3) vectors. A sum along so short an axis is slow."""
    z, y, x = (first * second).unbind(1)
    return z + y + x


def _optimal_moments_on_cpu(
    points: torch.Tensor, groups: torch.Tensor, flat: torch.Tensor, tolerance: float
) -> torch.Tensor:
    """Return the same as `_optimal_moments`, from a compiled loop. The ``groups`` are sorted."""
    moments = points.new_empty((len(flat), 4, 4))
    starts = torch.searchsorted(groups, torch.arange(len(flat) + 1))
    problem = (tensor.contiguous().numpy() for tensor in (points, starts, flat))
    arguments = (*problem, float(tolerance), _MAX_ITERATIONS, moments.numpy())
    over_ranges(optimal_moments, len(flat), *arguments, least=_GROUPS_PER_THREAD)
    return moments


def _optimal_moments(
    points: torch.Tensor, groups: torch.Tensor, flat: torch.Tensor, tolerance: float
) -> torch.Tensor:
    """Return (g, 4, 4) M = Σ d q qᵀ over the lifted points q, at the optimal dual weights d.

    With slacks z, eq. 38–40 become qᵀ M⁻¹ q + z = 1 and d z = θ, and the barrier θ is driven to 0.
    ``points`` are (n, 3) and whitened, and (g, 3) ``flat`` marks the directions without extent.
    """
    count = len(flat)
    packing = pack_groups(groups, count, _ROW_WIDTH)
    group = packing.group
    filled = packing.filled.double()
    sizes = packing.sizes.clamp(min=1)
    # (rows, 4, width): the points q = (x, 1).
    lifted = torch.cat([points, torch.ones_like(points[:, :1])], 1)[packing.point].mT.contiguous()
    # A 1 on the diagonal keeps M invertible for a flat direction, and for a group without points.
    absent = torch.cat([flat, packing.sizes[:, None] == 0], 1)
    filler = torch.diag_embed(absent.double())
    rank = 4 - absent.sum(1)
    # A symmetric 4 × 4 matrix is kept as its 10 upper elements. Weighting those off the diagonal
    # by √2 preserves inner products.
    first, second = torch.triu_indices(4, 4, device=points.device)
    upper = 4 * first + second
    symmetry_weights = (1 + (first != second).double()).sqrt()[:, None]

    def sum_by_group(values: torch.Tensor) -> torch.Tensor:
        return group_sums(values, group, count)

    duals = (4.0 / sizes.double())[group, None].expand_as(filled)
    slacks = torch.full_like(duals, 0.5)
    for iteration in range(1, _MAX_ITERATIONS + 1):
        weights = duals * filled
        moments = sum_by_group((lifted * weights[:, None]) @ lifted.mT) + filler
        whitened = inverse_cholesky(moments)[group] @ lifted
        products = (whitened[:, :, None] * whitened[:, None]).flatten(1, 2)
        products = products.index_select(1, upper).mul_(symmetry_weights)
        squared_radii = whitened.square().sum(1)

        # Khachiyan's bound on how far the volume is above the least.
        furthest = group_maxima(squared_radii.amax(1), group, count) * sum_by_group(weights.sum(1))
        excess = ((furthest - 1) / (rank - 1).clamp(min=1)).clamp(min=1) ** 1.5 - 1
        unsolved = excess > tolerance
        if iteration % _CHECK_EVERY == 0 and not unsolved.any():  # synchronises
            break

        # Eq. 43–44 by the Woodbury identity: the Jacobian is −productsᵀ products.
        barrier = (sum_by_group((weights * slacks).sum(1)) / (10 * sizes))[group, None]
        gain = weights / slacks
        residual = squared_radii - 1 + barrier / duals
        scaled = products * gain[:, None]
        system = sum_by_group(scaled @ products.mT)
        factor = torch.linalg.cholesky_ex(system + identity_like(system)).L
        right_side = sum_by_group((scaled * residual[:, None]).sum(2))[:, :, None]
        solution = torch.linalg.solve_triangular(factor, right_side, upper=False)
        solution = torch.linalg.solve_triangular(factor.mT, solution, upper=True)
        dual_step = gain * (residual - (products * solution[group]).sum(1))
        slack_step = filled * ((barrier - slacks * dual_step) / duals - slacks)

        # Step at most 95% of the way to where a group's first dual or slack would reach 0.
        shrink = torch.maximum(-dual_step / duals, -slack_step / slacks).amax(1)
        length = (0.95 / group_maxima(shrink, group, count)).clamp(max=1) * unsolved
        duals = duals + length[group, None] * dual_step
        slacks = slacks + length[group, None] * slack_step
    return moments
