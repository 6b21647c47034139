"""What joining needs to know of the voxels, which it never sees itself."""

from __future__ import annotations

import numpy as np

from gpurecon.fields.maker import Maps
from gpurecon.fields.sampling import Voxels, sample
from gpurecon.structures.curves import TANGENT_PAIRS, Curves, normals, unit
from gpurecon.structures.somas import SUPERVOXEL_VOX

_TRAIL_STEPS, _TRAIL_STEP_VOX = 4, 2.0  # so two trails meet across the default `gap_vox`
_TURNS = 0.45 * (np.argwhere(np.ones((3, 3))) - 1)  # sideways, for each voxel ahead
# A measured radius is mostly blur up to the first, and better than the network's from the second.
_UNRESOLVED_VOX, _RESOLVED_VOX = 0.9, 1.6
_FAINTEST_TRAIL = 0.02  # the field at its reach


def with_cues(curves: Curves, maps: Maps) -> Curves:
    """With the radius, `fork` and `alignment` that the network gave, if it gives them."""
    if maps.radius is None or maps.fork is None or maps.direction is None or not len(curves):
        return curves
    rows, cells = (
        np.arange(len(curves.curve)),
        (curves.points - (SUPERVOXEL_VOX - 1) / 2) / SUPERVOXEL_VOX,
    )
    logs = sample(maps.radius, cells)
    radii = np.exp(logs[curves.shifted(rows[:, None], np.arange(-2, 3))].mean(1))
    blend = np.clip((curves.radius - _UNRESOLVED_VOX) / (_RESOLVED_VOX - _UNRESOLVED_VOX), 0, 1)
    radii = np.maximum(radii, radii ** (1 - blend) * curves.radius**blend)
    nearest = cells.round().astype(np.int64).clip(0, np.subtract(maps.radius.shape, 1))
    first, second = curves.tangents().T[TANGENT_PAIRS, :]
    both_ways = np.array([1, 1, 1, 2, 2, 2])[:, None]  # each mixed product stands for two
    alignment = (maps.direction[:, *nearest.T] * both_ways * first * second).sum(0)
    values = [curves.strength, radii, curves.contrast, sample(maps.fork, cells), alignment]
    return Curves(curves.points, curves.curve, np.column_stack(values))


def follow_trails(curves: Curves, field: Voxels) -> Curves:
    """What is left of the field's ridge beyond each end: the evidence within a gap."""
    if not len(curves):
        return curves
    tips, headings = curves.points[curves.ends.ravel()], curves.headings(4).reshape(-1, 3)
    rows, steps = np.arange(len(tips)), []
    turns = _TURNS * (1, len(field) > 1)  # the second normal leads out of a plane
    for _ in range(_TRAIL_STEPS):
        ways = unit(headings[:, None] + turns @ normals(headings))
        way = ways[rows, sample(field, tips[:, None] + _TRAIL_STEP_VOX * ways).argmax(1)]
        tips, headings = tips + _TRAIL_STEP_VOX * way, unit(headings + way)
        steps.append(tips)
    trails = Curves.from_runs(np.stack(steps, 1).reshape(-1, 3), rows.repeat(_TRAIL_STEPS))
    trails.values[:, 0] = sample(field, trails.points)
    is_inside = ((trails.points > -0.5) & (trails.points < np.subtract(field.shape, 0.5))).all(1)
    return trails.keep(is_inside & (trails.strength > _FAINTEST_TRAIL))
