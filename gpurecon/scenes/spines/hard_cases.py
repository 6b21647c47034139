"""What real images of spines show more often than `growth` and `imaging` draw by chance.

These are heads that touch one another, large heads close to the shaft, and the glow of bright
things that are out of focus. The ranges were set by eye.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from gpurecon.scenes.draws import directions, log_uniform, texture
from gpurecon.scenes.spines.growth import STEP_UM, Spine, Tube
from gpurecon.structures.curves import norm, unit

_MOSTLY_IN_PLANE = (0.4, 1, 1)  # scales a random direction: a microscope parts little along z


def with_close_heads(
    spines: list[Spine], shafts: list[Tube], rng: np.random.Generator
) -> list[Spine]:
    """Add heads that touch those of some spines, and a few large ones on or near a shaft."""
    if not shafts:
        return spines
    candidates = []  # each is a head's centre, its radius, and its shaft's index
    touching_share = rng.uniform(0, 0.3)
    for spine in (spine for spine in spines if rng.random() < touching_share):
        radius = float(np.clip(spine.head_radius * rng.lognormal(0, 0.25), 0.15, 0.5))
        distance = (radius + spine.head_radius) * rng.uniform(1, 1.5)
        centre = spine.head + distance * unit(directions(rng) * _MOSTLY_IN_PLANE)
        candidates.append((centre, radius, spine.shaft))
    for row in rng.integers(len(shafts), size=rng.poisson(2)):
        shaft, radius = shafts[row], rng.uniform(0.35, 0.85)
        node = rng.integers(len(shaft.points))
        outward = unit(np.cross(shaft.tangents[node], directions(rng) * (3, 1, 1)))
        distance = shaft.radii[node] + radius * log_uniform(rng, 0.6, 2.8)
        candidates.append((shaft.points[node] + distance * outward, radius, row))

    spines = list(spines)
    for centre, radius, row in candidates:
        distance, node = KDTree(shafts[row].points).query(centre)
        is_clear_of_heads = all(norm(s.head - centre) >= s.head_radius + radius for s in spines)
        if distance > shafts[row].radii[node] + radius / 2 and is_clear_of_heads:
            neck = _straight_neck(shafts[row].points[node], centre, rng.uniform(0.05, 0.15))
            spines.append(Spine(neck, centre, radius, int(row)))
    return spines


def glow(shape: Sequence[int], voxel_um: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw the (z, y, x) light of somas and trunks that lie out of focus, in units of a shaft's."""
    feature_um = log_uniform(rng, 1.5, 6) * np.array([rng.uniform(1.5, 4), 1, 1])
    clouds = texture(rng, shape, (feature_um / voxel_um).clip(1).tolist())
    return np.asarray(log_uniform(rng, 0.01, 0.15) * np.exp(rng.uniform(0.3, 0.9) * clouds))


def _straight_neck(start: np.ndarray, head: np.ndarray, radius: float) -> Tube:
    steps = max(round(float(norm(head - start)) / STEP_UM), 2)
    return Tube(np.linspace(start, head, steps), np.full(steps, radius))
