"""The anatomy of spiny dendrites and of the axons that pass them, as rows of balls in µm.

The ranges are those of the literature on cortical and hippocampal pyramidal cells.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gpurecon.scenes.draws import chance, directions, log_uniform, pick, smooth_noise
from gpurecon.structures.curves import unit

STEP_UM = 0.06  # between the points of a tube
_MARGIN_UM = 2.5  # tubes grow this far past a block, so that their spines and blur reach into it
_KIND_WEIGHTS = {"mushroom": 3.0, "thin": 4.0, "stubby": 2.0, "filopodium": 1.0}


@dataclass(frozen=True)
class Tube:
    """A centreline of (n, 3) ``points`` that are `STEP_UM` apart, with their (n,) ``radii``."""

    points: np.ndarray
    radii: np.ndarray

    @property
    def tangents(self) -> np.ndarray:
        """The (n, 3) unit directions of the centreline."""
        return unit(np.gradient(self.points, axis=0))


@dataclass(frozen=True)
class Spine:
    """A spine, whose neck runs from a dendrite's surface to ``head``, the head's (3,) centre.

    ``shaft`` is that dendrite's index in the list of shafts.
    """

    neck: Tube
    head: np.ndarray
    head_radius: float
    shaft: int


def grow_shafts(extent: np.ndarray, count: int, rng: np.random.Generator) -> list[Tube]:
    """Grow ``count`` dendrites through a block of (3,) ``extent``, mostly near the image plane.

    Some end within the block. Some fork, and the branch is then one more tube in the list.
    """
    shafts = []
    radius = log_uniform(rng, 0.2, 0.55) if chance(rng, 0.86) else rng.uniform(0.6, 1.4)
    for _ in range(count):
        heading = unit(directions(rng) * (0.35 if chance(rng, 0.85) else 1.5, 1, 1))
        middle = rng.uniform(0.15, 0.85, 3) * extent
        back = _winding_path(middle, -heading, extent, 0.9, rng)
        ahead = _winding_path(middle, heading, extent, 0.9, rng)
        if chance(rng, 0.15):  # it ends early
            ahead = ahead[: rng.integers(2, len(ahead))]
        points = np.vstack([back[::-1], middle, ahead])
        shafts.append(_rough_tube(points, radius, rng.uniform(0.02, 0.2), rng))
        if chance(rng, 0.25):  # it forks
            side = unit(np.cross(heading, directions(rng) * (1, 0.3, 0.3)))
            branch_heading = unit(heading + rng.uniform(0.5, 3) * side)
            branch = _winding_path(middle, branch_heading, extent, 0.9, rng)
            shafts.append(_rough_tube(branch, max(radius * rng.uniform(0.5, 1), 0.2), 0.1, rng))
        radius = float(np.clip(radius * rng.lognormal(-0.1, 0.3), 0.22, 1))  # of the next one
    return shafts


def grow_axon(extent: np.ndarray, through: np.ndarray, rng: np.random.Generator) -> Tube:
    """Grow a thin fibre with boutons, which crosses the block through the point ``through``."""
    heading = unit(directions(rng) * (0.6, 1, 1))
    back = _winding_path(through, -heading, extent, 1.5, rng)
    ahead = _winding_path(through, heading, extent, 1.5, rng)
    points = np.vstack([back[::-1], through, ahead])
    radii = _rough_tube(points, log_uniform(rng, 0.05, 0.17), 0.25, rng).radii
    arc = np.arange(len(radii)) * STEP_UM
    bouton_count = rng.poisson(arc[-1] / rng.uniform(3, 10))
    for position in rng.uniform(0, arc[-1], bouton_count):
        radius = rng.uniform(0.18, 0.5)
        radii = np.maximum(radii, radius * np.exp(-0.5 * ((arc - position) / radius) ** 2))
    return Tube(points, radii)


def grow_spines(shafts: list[Tube], rng: np.random.Generator) -> list[Spine]:
    """Grow mushroom, thin and stubby spines and filopodia on the shafts.

    A spine is dropped if its head's centre lies in a shaft, or if it touches an earlier head.
    """
    if not shafts:
        return []
    per_um = log_uniform(rng, 0.45, 3.2) if chance(rng, 0.92) else rng.uniform(0, 0.4)
    head_scale = rng.lognormal(0.08, 0.17)
    neck_scale = rng.lognormal(0.25, 0.28)
    weights = {kind: weight * rng.lognormal(0, 0.6) for kind, weight in _KIND_WEIGHTS.items()}
    shaft_points = KDTree(np.vstack([shaft.points for shaft in shafts]))
    shaft_radii = np.hstack([shaft.radii for shaft in shafts])

    spines = []
    heads = np.zeros((0, 4))  # z, y, x and radius of those that were kept
    for row, shaft in enumerate(shafts):
        tangents = shaft.tangents
        for node in np.flatnonzero(rng.random(len(tangents)) < per_um * STEP_UM):
            outward = unit(np.cross(tangents[node], directions(rng)))
            foot = shaft.points[node] + 0.92 * shaft.radii[node] * outward
            spine = _grow_spine(pick(rng, weights), foot, outward, head_scale, neck_scale, row, rng)
            distance, nearest = shaft_points.query(spine.head)
            to_other_heads = np.linalg.norm(heads[:, :3] - spine.head, axis=1) - heads[:, 3]
            if distance > shaft_radii[nearest] and all(to_other_heads > spine.head_radius + 0.08):
                spines.append(spine)
                heads = np.vstack([heads, [*spine.head, spine.head_radius]])
    return spines


def _draw_sizes(kind: str, rng: np.random.Generator) -> tuple[float, float, float]:
    """Draw a spine's head radius, neck radius and neck length. A stubby one's length is 0."""
    mushroom = rng.uniform(0.25, 0.5), rng.uniform(0.05, 0.15), rng.uniform(0.1, 1.2)
    thin = rng.uniform(0.13, 0.27), rng.uniform(0.04, 0.11), rng.uniform(0.2, 1.4)
    stubby_radius = rng.uniform(0.2, 0.42)
    stubby = stubby_radius, stubby_radius * rng.uniform(0.6, 1), 0.0
    filopodium_radius = rng.uniform(0.07, 0.17)
    filopodium = 1.2 * filopodium_radius, filopodium_radius, rng.uniform(0.7, 2.6)
    return {"mushroom": mushroom, "thin": thin, "stubby": stubby, "filopodium": filopodium}[kind]


def _grow_spine(
    kind: str,
    foot: np.ndarray,
    outward: np.ndarray,
    head_scale: float,
    neck_scale: float,
    shaft: int,
    rng: np.random.Generator,
) -> Spine:
    """Grow one slightly bent spine from ``foot``, roughly along the unit vector ``outward``.

    The two scales multiply the head's radius and the neck's length.
    """
    head_radius, neck_radius, neck_length = _draw_sizes(kind, rng)
    head_radius = min(head_radius * head_scale, 0.58)
    has_neck = neck_length > 0
    if has_neck:
        foot_to_head = min(neck_length * neck_scale, 3.2) + head_radius
    else:
        foot_to_head = head_radius * rng.uniform(0.4, 1.3)
    steps = max(round(foot_to_head / STEP_UM), 2)
    bend = rng.normal(0, 0.3, 3) * np.linspace(0, foot_to_head, steps)[:, None]
    tilt = rng.normal(0, 0.28 if has_neck else 0.1, 3)
    points = foot + STEP_UM * unit(outward + tilt + bend).cumsum(0)
    near_foot = np.exp(-np.arange(steps) * STEP_UM / 0.15)
    flare = 1 + rng.uniform(0, 0.8 if has_neck else 0.2) * near_foot
    return Spine(Tube(points, neck_radius * flare), points[-1], head_radius, shaft)


def _winding_path(
    start: np.ndarray,
    heading: np.ndarray,
    extent: np.ndarray,
    curl: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return (n, 3) points, at least three, that wind from ``start`` out of the block's margin."""
    count = int((np.linalg.norm(extent) + 2 * _MARGIN_UM) / STEP_UM)
    # The ends of the noise are cut off, because so wide a filter has long edge effects.
    slow = smooth_noise(rng, (count + 400, 3), 2.5 / STEP_UM)[200:-200]
    quick = smooth_noise(rng, (count + 400, 3), 0.5 / STEP_UM)[200:-200]
    deviation = (rng.uniform(0.05, 0.35) * slow + rng.uniform(0, 0.22) * quick) * (0.7, 1, 1)
    # It starts at 0, so that the two halves of a tube meet without a kink.
    deviation = deviation - deviation[0] * np.exp(-np.arange(count) / 15)[:, None]
    path = start + STEP_UM * unit(heading + curl * deviation).cumsum(0)
    is_outside = ((path < -_MARGIN_UM) | (path > extent + _MARGIN_UM)).any(1)
    length = is_outside.argmax() if is_outside.any() else count
    return path[: max(length, 3)]


def _rough_tube(
    points: np.ndarray, radius: float, roughness: float, rng: np.random.Generator
) -> Tube:
    """Return a tube whose radius varies smoothly, by ``roughness`` on a log scale."""
    swelling = smooth_noise(rng, (len(points) + 100,), rng.uniform(0.3, 1) / STEP_UM)[50:-50]
    return Tube(points, radius * np.exp(roughness * swelling))
