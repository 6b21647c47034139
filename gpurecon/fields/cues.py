"""What the join model is told about the voxels, which it never sees itself."""

from __future__ import annotations

import numpy as np
import torch

from gpurecon.fields.maps import Maps
from gpurecon.fields.sampling import (
    Voxels,
    device_of,
    last_voxel,
    normals_of,
    unit_vectors,
    values_at,
)
from gpurecon.runtime.transfers import fetch_together, send, send_together
from gpurecon.structures.curves import TANGENT_PAIRS, Curves
from gpurecon.structures.somas import SUPERVOXEL_VOX

_UNRESOLVED_VOX = 0.9  # a measured radius up to this is mostly the microscope's blur
_RESOLVED_VOX = 1.6  # from this on, it is better than the network's
_TRAIL_STEPS = 4
_TRAIL_STEP_VOX = 2.0  # so two trails meet across the default `gap_vox`
_TURNS = 0.45 * (np.argwhere(np.ones((3, 3))) - 1)  # nine (2,) sidesteps for each voxel ahead
_FAINTEST_TRAIL = 0.02  # of the field; a rendered one is cut off at about this value


def with_cues(curves: Curves, maps: Maps) -> Curves:
    """Add the network's fork probability and alignment to each node, and its radius to thin ones.

    Maps without those outputs leave the curves as they are.
    """
    if maps.radius is None or maps.fork is None or maps.direction is None or not len(curves):
        return curves
    places = (curves.points - (SUPERVOXEL_VOX - 1) / 2) / SUPERVOXEL_VOX  # in supervoxels
    on_device = send(places, device_of(maps.radius))
    nearest = on_device.round().clamp(min=0).minimum(last_voxel(maps.radius)).long()
    log_radius, fork_probability, direction = fetch_together(
        [
            values_at(maps.radius, on_device),
            values_at(maps.fork, on_device),
            torch.as_tensor(maps.direction)[:, *nearest.T].double(),
        ]
    )
    return curves.with_values(
        radius=_blended_radius(curves, log_radius),
        fork_probability=fork_probability,
        alignment=_alignment(curves, direction),
    )


def follow_trails(curves: Curves, field: Voxels) -> Curves:
    """Follow what is left of the field's ridge for a few steps beyond each end."""
    if not len(curves):
        return curves
    tips, headings, turns = send_together(
        [
            curves.points[curves.ends.ravel()],
            curves.headings(4).reshape(-1, 3),
            _TURNS * (1, len(field) > 1),  # the second normal leads out of a plane
        ],
        device_of(field),
    )
    steps, strengths = [], []
    for _ in range(_TRAIL_STEPS):
        candidates = unit_vectors(headings[:, None] + turns @ normals_of(headings))  # (tips, 9, 3)
        highest = values_at(field, tips[:, None] + _TRAIL_STEP_VOX * candidates).max(1)
        best = candidates.take_along_dim(highest.indices[:, None, None], 1)[:, 0]
        tips = tips + _TRAIL_STEP_VOX * best
        headings = unit_vectors(headings + best)
        steps.append(tips)
        strengths.append(highest.values)
    points, strength = fetch_together(
        [torch.stack(steps, 1).view(-1, 3), torch.stack(strengths, 1).view(-1)]
    )
    trails = Curves.from_runs(points, np.arange(len(tips)).repeat(_TRAIL_STEPS))
    trails = trails.with_values(strength=strength)
    is_inside = ((points > -0.5) & (points < np.subtract(field.shape, 0.5))).all(1)
    return trails.keep(is_inside & (trails.strength > _FAINTEST_TRAIL))


def _blended_radius(curves: Curves, network_log_radius: np.ndarray) -> np.ndarray:
    """Go over from the network's radius to the measured one as that becomes resolved.

    The result is never below the network's.
    """
    by_network = np.exp(network_log_radius[curves.windows(2)].mean(1))
    measured = curves.radius
    share = np.clip((measured - _UNRESOLVED_VOX) / (_RESOLVED_VOX - _UNRESOLVED_VOX), 0, 1)
    return np.maximum(by_network, by_network ** (1 - share) * measured**share)


def _alignment(curves: Curves, direction: np.ndarray) -> np.ndarray:
    """Return tᵀ D t for each node's tangent t and the (6, n) terms of its direction matrix D."""
    first, second = curves.tangents().T[TANGENT_PAIRS, :]
    multiplicity = np.array([1, 1, 1, 2, 2, 2])[:, None]  # each mixed product stands for two
    return (direction * multiplicity * first * second).sum(0)
