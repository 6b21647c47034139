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
_REACH_UM = 2.5  # how far past a block things grow, so that their spines and light come in


@dataclass(frozen=True)
class Tube:
    """(n, 3) ``points`` that are `STEP_UM` apart, and their (n,) ``radii``."""

    points: np.ndarray
    radii: np.ndarray

    @property
    def tangents(self) -> np.ndarray:
        return unit(np.gradient(self.points, axis=0))


@dataclass(frozen=True)
class Spine:
    """A neck that starts on the surface of the dendrite in row ``shaft``, and ends at a head."""

    neck: Tube
    head: np.ndarray
    head_radius: float
    shaft: int


def grow_shafts(extent: np.ndarray, count: int, rng: np.random.Generator) -> list[Tube]:
    """Dendrites through a block, mostly near the image plane. Some fork, and some end."""
    shafts, radius = [], log_uniform(rng, 0.2, 0.55) if chance(rng, 0.86) else rng.uniform(0.6, 1.4)
    for _ in range(count):
        heading = unit(directions(rng) * (0.35 if chance(rng, 0.85) else 1.5, 1, 1))
        middle = rng.uniform(0.15, 0.85, 3) * extent
        back, ahead = (_walk(middle, way * heading, extent, 0.9, rng) for way in (-1, 1))
        if chance(rng, 0.15):
            ahead = ahead[: rng.integers(2, len(ahead))]
        shafts.append(
            _tube(np.vstack([back[::-1], middle, ahead]), radius, rng.uniform(0.02, 0.2), rng)
        )
        if chance(rng, 0.25):
            turn = unit(np.cross(heading, directions(rng) * (1, 0.3, 0.3)))
            branch = _walk(middle, unit(heading + rng.uniform(0.5, 3) * turn), extent, 0.9, rng)
            shafts.append(_tube(branch, max(radius * rng.uniform(0.5, 1), 0.2), 0.1, rng))
        radius = float(np.clip(radius * rng.lognormal(-0.1, 0.3), 0.22, 1))
    return shafts


def grow_axon(extent: np.ndarray, near: np.ndarray, rng: np.random.Generator) -> Tube:
    """A thin, beaded fibre through the point ``near``."""
    heading = unit(directions(rng) * (0.6, 1, 1))
    back, ahead = (_walk(near, way * heading, extent, 1.5, rng) for way in (-1, 1))
    axon = _tube(np.vstack([back[::-1], near, ahead]), log_uniform(rng, 0.05, 0.17), 0.25, rng)
    along, radii = np.arange(len(axon.radii)) * STEP_UM, axon.radii
    for place in rng.uniform(0, along[-1], rng.poisson(along[-1] / rng.uniform(3, 10))):
        bouton = rng.uniform(0.18, 0.5)
        radii = np.maximum(radii, bouton * np.exp(-0.5 * ((along - place) / bouton) ** 2))
    return Tube(axon.points, radii)


def grow_spines(shafts: list[Tube], rng: np.random.Generator) -> list[Spine]:
    """Mushroom, thin and stubby spines, and filopodia. No head lies in another, or in a shaft."""
    if not shafts:
        return []
    density = log_uniform(rng, 0.45, 3.2) if chance(rng, 0.92) else rng.uniform(0, 0.4)
    size, reach = rng.lognormal(0.08, 0.17), rng.lognormal(0.25, 0.28)
    kinds = {"mushroom": 3.0, "thin": 4.0, "stubby": 2.0, "filopodium": 1.0}
    kinds = {name: share * rng.lognormal(0, 0.6) for name, share in kinds.items()}
    index, thickness = (
        KDTree(np.vstack([s.points for s in shafts])),
        np.hstack([s.radii for s in shafts]),
    )
    spines, heads = [], np.zeros((0, 4))
    for row, shaft in enumerate(shafts):
        tangents = shaft.tangents
        for node in np.flatnonzero(rng.random(len(tangents)) < density * STEP_UM):
            out = unit(np.cross(tangents[node], directions(rng)))
            foot = shaft.points[node] + 0.92 * shaft.radii[node] * out
            spine = _spine(pick(rng, kinds), foot, out, size, reach, row, rng)
            distance, nearest = index.query(spine.head)
            gaps = np.linalg.norm(heads[:, :3] - spine.head, axis=1) - heads[:, 3]
            if distance > thickness[nearest] and (gaps > spine.head_radius + 0.08).all():
                spines.append(spine)
                heads = np.vstack([heads, [*spine.head, spine.head_radius]])
    return spines


def _spine(
    kind: str,
    foot: np.ndarray,
    out: np.ndarray,
    size: float,
    reach: float,
    shaft: int,
    rng: np.random.Generator,
) -> Spine:
    head, neck, length = {
        "mushroom": (rng.uniform(0.25, 0.5), rng.uniform(0.05, 0.15), rng.uniform(0.1, 1.2)),
        "thin": (rng.uniform(0.13, 0.27), rng.uniform(0.04, 0.11), rng.uniform(0.2, 1.4)),
        "stubby": (stub := rng.uniform(0.2, 0.42), stub * rng.uniform(0.6, 1), 0.0),
        "filopodium": (1.2 * (tube := rng.uniform(0.07, 0.17)), tube, rng.uniform(0.7, 2.6)),
    }[kind]
    head = min(head * size, 0.58)
    # From the foot to the middle of the head.
    whole = min(length * reach, 3.2) + head if length else head * rng.uniform(0.4, 1.3)
    steps = max(round(whole / STEP_UM), 2)
    bend = rng.normal(0, 0.3, 3) * np.linspace(0, whole, steps)[:, None]
    points = foot + STEP_UM * unit(out + rng.normal(0, 0.28 if length else 0.1, 3) + bend).cumsum(0)
    flare = 1 + rng.uniform(0, 0.8 if length else 0.2) * np.exp(-np.arange(steps) * STEP_UM / 0.15)
    return Spine(Tube(points, neck * flare), points[-1], head, shaft)


def _walk(
    start: np.ndarray,
    heading: np.ndarray,
    extent: np.ndarray,
    curl: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """A winding path, until it is out of a block's reach."""
    count = int((np.linalg.norm(extent) + 2 * _REACH_UM) / STEP_UM)
    slow, quick = (smooth_noise(rng, (count + 400, 3), s / STEP_UM)[200:-200] for s in (2.5, 0.5))
    turns = (rng.uniform(0.05, 0.35) * slow + rng.uniform(0, 0.22) * quick) * (0.7, 1, 1)
    path = start + STEP_UM * unit(
        heading + curl * (turns - turns[0] * np.exp(-np.arange(count) / 15)[:, None])
    ).cumsum(0)
    is_out = ((path < -_REACH_UM) | (path > extent + _REACH_UM)).any(1)
    return path[: max(np.r_[is_out, True].argmax(), 3)]


def _tube(points: np.ndarray, radius: float, roughness: float, rng: np.random.Generator) -> Tube:
    swelling = smooth_noise(rng, (len(points) + 100,), rng.uniform(0.3, 1) / STEP_UM)[50:-50]
    return Tube(points, radius * np.exp(roughness * swelling))
