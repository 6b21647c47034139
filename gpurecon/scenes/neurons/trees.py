"""The tree generator: random neurons with known tracings.

Each unbranched neurite is a random walk in steps of one pixel, and starts side branches, which
grow in turn. Growth stops when the population's budget of cable is spent.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from gpurecon.scenes.draws import chance, directions, log_uniform, smooth_noise
from gpurecon.scenes.neurons.anatomy import Anatomy
from gpurecon.scenes.neurons.bodies import Body
from gpurecon.structures.curves import unit
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

MARGIN_VOX = 10  # neurites grow this far past the faces, so that a block looks cut from tissue
# What a node in the margin costs of the budget of cable, where one in the block costs 1. At full
# cost, a bushy tree could spend the whole budget outside the image.
_MARGIN_COST = 0.2
_KINKS_AT_FORKS = 15  # kinks are this many times as likely at a fork, which makes some forks a T


@dataclass(frozen=True)
class Neurons:
    """One population as it was grown.

    The ``forest`` is in voxels, with nodes one pixel apart and radii in pixels. ``brightness``
    holds one value for each node, and ``somas`` one shape for each node of the soma type.
    """

    anatomy: Anatomy
    forest: Forest
    brightness: np.ndarray
    somas: list[Body]


def grow_neurons(
    anatomy: Anatomy, shape: Sequence[int], flatness: float, rng: np.random.Generator
) -> Neurons:
    """Fill a block and its margin with trees. ``flatness`` is a voxel's side over its depth.

    In a block of one plane they are projected into it, and ``flatness`` must be tiny.
    """
    generator = _TreeGenerator(anatomy, shape, flatness, rng)
    if anatomy.somas:
        generator.grow([stem for _ in range(anatomy.somas) for stem in generator.place_soma()])
    else:
        while generator.has_cable_left:
            generator.grow([generator.start_trunk()])
    columns = zip(*generator.pieces, strict=True)
    points, parent, radii, brightness, types = map(np.concatenate, columns)
    forest = Forest(points, parent, radii, types, "voxel")
    return Neurons(anatomy, forest, brightness, generator.somas)


def with_beads_and_gaps(
    radii: np.ndarray, brightness: float, anatomy: Anatomy, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return (n,) radii and brightness along a smooth neurite, with beads, boutons and gaps."""
    count = len(radii)
    steps = np.arange(count)
    last_radius = float(radii[-1])
    slenderness = np.minimum(2.5 / radii, 1)  # a thick trunk is neither beaded nor broken
    radii = radii * np.exp(anatomy.roughness * smooth_noise(rng, (count,), max(4, last_radius)))
    log_beads = anatomy.beading * smooth_noise(rng, (count,), log_uniform(rng, 1.2, 5))

    is_bouton = rng.random(count) < 1 / anatomy.bouton_spacing
    is_bouton[max(count - 3, 0)] |= chance(rng, 12 / anatomy.bouton_spacing)  # a terminal one
    gain = np.full(count, anatomy.shaft_share)
    swelling = np.zeros(count)
    for step in np.flatnonzero(is_bouton):
        most_swelling = 1.0 + 0.8 * min(last_radius, 2.5)
        extra_radius = rng.uniform(0.3, most_swelling) * anatomy.shaft_share**0.25
        bump = np.exp(-0.5 * ((steps - step) / (0.7 + 0.7 * extra_radius)) ** 2)
        swelling = np.maximum(swelling, extra_radius * bump)
        gain = np.maximum(gain, rng.uniform(1, 3) * bump)

    is_gap = rng.random(count) < slenderness**4 / anatomy.gap_spacing
    for step in np.flatnonzero(is_gap):
        half_length = rng.uniform(1, 4)
        gain[np.abs(steps - step) < half_length] *= rng.uniform(0, 0.3)
    return radii + swelling, brightness * np.exp(log_beads * slenderness) * gain


@dataclass(frozen=True)
class _Shoot:
    """An unbranched neurite that is about to grow. Lengths are in pixels."""

    parent: int  # the row of the node that it grows from, or -1 for a new tree
    start: np.ndarray  # (3,) in voxels
    heading: np.ndarray  # (3,) unit vector
    length: float
    start_radius: float
    end_radius: float  # towards which it tapers
    brightness: float
    length_in_soma: float = 0.0
    winding: float = 1.0  # scales its curl, wiggle and kinks


class _TreeGenerator:
    """Grows the trees of one population, and collects their nodes."""

    def __init__(
        self, anatomy: Anatomy, shape: Sequence[int], flatness: float, rng: np.random.Generator
    ) -> None:
        self.anatomy = anatomy
        self.rng = rng
        self.shape = np.array(shape)
        self.to_voxels = np.array([flatness, 1, 1])
        self.slopes = np.array([anatomy.slope, 1, 1])
        self.image_axes = self.shape > 1  # multiplying by this projects into a single plane
        block_voxels = np.prod(self.shape)
        margin_voxels = np.prod(self.shape + 2 * MARGIN_VOX * self.image_axes) - block_voxels
        self.cable_left = anatomy.cable_per_voxel * (block_voxels + _MARGIN_COST * margin_voxels)
        # For each neurite or soma: its nodes' points, parents, radii, brightness and types.
        self.pieces: list[tuple[np.ndarray, ...]] = []
        self.somas: list[Body] = []
        self.node_count = 0
        self.tract_heading = self._directions() if anatomy.tract_share else np.zeros(3)

    @property
    def has_cable_left(self) -> bool:
        return bool(self.cable_left > 0)

    def grow(self, shoots: list[_Shoot]) -> None:
        """Grow all ``shoots``, and then their branches for as long as cable is left.

        The list is the queue. The order is breadth first, so that the trees are balanced when the
        cable runs out.
        """
        trunk_count = len(shoots)
        for number, shoot in enumerate(shoots):
            if number < trunk_count or self.has_cable_left:
                shoots.extend(self._grow_neurite(shoot))

    def start_trunk(self) -> _Shoot:
        """Return the first neurite of a new tree that has no soma in the block."""
        rng, anatomy = self.rng, self.anatomy
        end_radius, brightness = self._draw_radius_and_brightness()
        start = rng.uniform(0, self.shape) * self.image_axes
        heading = self._directions()
        if anatomy.tract_share and chance(rng, anatomy.tract_share):
            heading = unit(self.tract_heading * rng.choice([-1, 1]) + rng.uniform(0, 0.4) * heading)
        if chance(rng, anatomy.entering_share) or anatomy.trunk_radius > 5:
            # Move the start back along the heading, to the first outer face of the margin.
            step = heading * self.to_voxels
            faces = np.where(step > 0, 1 - MARGIN_VOX, self.shape + MARGIN_VOX - 2)
            start = start - step * ((start - faces) / step).min()
        # The first tree tends to be thick, and the later ones thin.
        thickness = rng.random() ** (3 if self.node_count else 0.5)
        radius = end_radius + max(anatomy.trunk_radius - end_radius, 0) * thickness
        length = 2.0 * self.shape.max() * rng.uniform(0.3, 1.5) + 20 * (radius - end_radius)
        length *= anatomy.trunk_reach
        winding = self._draw_winding(1.0)
        return _Shoot(-1, start, heading, length, radius, end_radius, brightness, winding=winding)

    def place_soma(self) -> list[_Shoot]:
        """Add a soma, unless it would overlap another, and return its stems. It may have none."""
        rng, anatomy = self.rng, self.anatomy
        end_radius, brightness = self._draw_radius_and_brightness()
        soma_radius = anatomy.soma_radius * rng.lognormal(0, 0.1)
        low, high = (0.25, 0.75) if chance(rng, 0.6) else (-0.05, 1.05)  # central, or anywhere
        centre = self.shape * rng.uniform(low, high, 3)
        if self.somas and chance(rng, 0.3):  # touching the one before
            distance = 1.05 * (soma_radius + self.somas[-1].radius)
            centre = self.somas[-1].centre + distance * self._directions() * self.to_voxels
        centre = centre * self.image_axes
        for other in self.somas:
            offset = (centre - other.centre) / self.to_voxels
            if np.linalg.norm(offset) < soma_radius + other.radius:
                return []

        stem_count = int(rng.integers(anatomy.least_stems, anatomy.most_stems + 1))
        headings = self._directions(max(stem_count, 1))  # the first is also the body's long axis
        body = Body.random(centre, soma_radius, headings[0], self.to_voxels, rng)
        body = body.skewed(anatomy.soma_skew)
        self.somas.append(body)
        row = self._add_nodes(
            centre[None], -1, np.array([soma_radius]), np.array([brightness]), SOMA_TYPE
        )
        if not stem_count:
            return []
        thickness = np.r_[1, rng.random(len(headings) - 1) ** 2]  # the apical dendrite is first
        radii = end_radius + max(anatomy.trunk_radius - end_radius, 0) * thickness
        length = 3.0 * self.shape.max()
        return [
            _Shoot(
                parent=row,
                start=centre,
                heading=heading,
                length=length,
                start_radius=radius,
                end_radius=end_radius,
                brightness=brightness,
                length_in_soma=body.radius_along(heading),
            )
            for heading, radius in zip(headings, radii, strict=True)
        ]

    def _directions(self, *count: int) -> np.ndarray:
        """Draw (*count, 3) unit vectors, flattened by the anatomy's slope."""
        return unit(directions(self.rng, *count) * self.slopes)

    def _draw_radius_and_brightness(self) -> tuple[float, float]:
        """Draw the radius of a new neuron's thin neurites, and its brightness."""
        rng, anatomy = self.rng, self.anatomy
        brightness = anatomy.brightness * rng.lognormal(0, anatomy.brightness_spread)
        radius = anatomy.radius * rng.lognormal(0, anatomy.radius_spread)
        return radius, max(brightness, anatomy.dimmest)

    def _draw_winding(self, inherited: float) -> float:
        """Draw how much a neurite winds, which it partly inherits from its parent."""
        spread = self.anatomy.winding_spread
        return min(inherited**0.7 * self.rng.lognormal(0, spread), 3) if spread else inherited

    def _grow_neurite(self, shoot: _Shoot) -> list[_Shoot]:
        """Add the nodes of one unbranched neurite, and return the side branches that it starts."""
        rng, anatomy = self.rng, self.anatomy
        steps = np.arange(int(shoot.length) + 4)
        from_soma = np.maximum(steps - shoot.length_in_soma, 0)  # the distance from its surface
        taper = np.exp(-from_soma / anatomy.taper_length)
        radii = shoot.end_radius + (shoot.start_radius - shoot.end_radius) * taper
        forks, sides = self._draw_forks(shoot, len(steps))
        headings = self._draw_headings(shoot, radii, from_soma > 0, forks, sides)
        points = shoot.start + (headings * self.to_voxels).cumsum(0)

        # The neurite ends at its first node beyond the margin.
        is_outside = ((points < -MARGIN_VOX) | (points > self.shape + MARGIN_VOX)).any(1)
        if is_outside.any():
            points = points[: is_outside.argmax() + 1]
        radii = radii[: len(points)]
        flared = radii
        if shoot.length_in_soma:  # a stem leaves its soma as a cone
            cone_length = anatomy.stem_flare * shoot.length_in_soma * rng.uniform(0.1, 0.6)
            widest = anatomy.stem_flare * min(2.5 * shoot.start_radius, 0.45 * anatomy.soma_radius)
            base_radius = widest * rng.uniform(0.4, 1)
            cone = np.exp(-from_soma[: len(points)] / cone_length)
            flared = radii + max(base_radius - radii[0], 0) * cone
        node_radii, node_brightness = with_beads_and_gaps(flared, shoot.brightness, anatomy, rng)
        first_row = self._add_nodes(points, shoot.parent, node_radii, node_brightness)

        if len(points) > 30 and chance(rng, anatomy.companions):
            for _ in range(rng.integers(1, anatomy.bundle + 1)):
                self._add_companion(points, shoot)
        return [
            self._branch(shoot, first_row + fork, points[fork], headings[fork], side, radii[fork])
            for fork, side in zip(forks[forks < len(points) - 1], sides, strict=False)
        ]

    def _draw_forks(self, shoot: _Shoot, step_count: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw the (f,) rising steps at which a neurite forks, and (f, 3) vectors to those sides.

        The vectors have length 1, or less for an acute fork: the length scales the fork's angle.
        """
        rng, anatomy = self.rng, self.anatomy
        forks = np.flatnonzero(rng.random(step_count - 3) < 1 / anatomy.fork_spacing)
        forks = forks[forks > shoot.length_in_soma + shoot.start_radius]
        if shoot.parent < 0:  # a trunk runs into the block before it spreads
            forks = forks[forks > rng.uniform(0, 0.5) * self.shape.max()]
        if anatomy.twin_forks:
            twins = forks[rng.random(len(forks)) < anatomy.twin_forks]
            forks = np.sort(np.r_[forks, twins + rng.integers(0, 3, len(twins))])
        sides = self._directions(len(forks))
        if anatomy.acute_forks:
            is_acute = rng.random((len(forks), 1)) < anatomy.acute_forks
            sides *= np.where(is_acute, rng.uniform(0.2, 0.6, is_acute.shape), 1)
        return forks, sides

    def _draw_headings(
        self,
        shoot: _Shoot,
        radii: np.ndarray,
        is_outside_soma: np.ndarray,
        forks: np.ndarray,
        sides: np.ndarray,
    ) -> np.ndarray:
        """Draw the (n, 3) unit direction of each of a neurite's steps.

        Turns accumulate as a random walk, and include one away from each side branch. Wiggles do
        not accumulate. A kink rotates all the rest of the neurite.
        """
        rng, anatomy, count = self.rng, self.anatomy, len(radii)
        # (n, 1): a neurite runs straight within its soma, and bends less where it is thick.
        flexibility = (is_outside_soma / np.maximum(radii / 2, 1))[:, None] * shoot.winding
        turns = rng.normal(0, anatomy.curl, (count, 3))
        large_turns = rng.normal(0, 0.5, (count, 3))
        turns += large_turns * (rng.random((count, 1)) < anatomy.curl / 8)
        turns *= np.sqrt(flexibility)
        turns[forks + 1] -= sides * rng.uniform(0, 0.7, (len(forks), 1))
        course = unit(shoot.heading + turns.cumsum(0) * self.slopes)
        wiggles = anatomy.wiggle * flexibility * smooth_noise(rng, (count, 3), 2.0)
        headings = unit(course + wiggles * self.slopes)
        if np.isfinite(anatomy.kink_spacing):
            kink_probability = flexibility[:, 0] ** 1.5 / anatomy.kink_spacing
            kink_probability[forks + 1] *= _KINKS_AT_FORKS
            for step in np.flatnonzero(rng.random(count) < kink_probability):
                axis = unit(np.cross(headings[step], self._directions()))
                angle = min(0.35 + rng.exponential(0.55), 2.4)  # radians
                headings[step:] = Rotation.from_rotvec(angle * axis).apply(headings[step:])
        return headings

    def _branch(
        self,
        parent: _Shoot,
        row: int,
        start: np.ndarray,
        heading: np.ndarray,
        side: np.ndarray,
        parent_radius: float,
    ) -> _Shoot:
        """Return a branch towards ``side``, from the node in ``row`` of the neurite ``parent``.

        ``start``, ``heading`` and ``parent_radius`` are the parent's at that node.
        """
        rng, anatomy = self.rng, self.anatomy
        across = unit(side - side @ heading * heading)
        angle = rng.uniform(0.35, min(anatomy.widest_fork, 1.7))
        if anatomy.widest_fork > 1.7 and chance(rng, 0.3):
            angle = rng.uniform(1.3, anatomy.widest_fork)
        angle *= float(np.linalg.norm(side))
        end_radius = max(parent.end_radius * rng.uniform(0.7, 1.05), 0.6 * anatomy.radius)
        gain = rng.lognormal(-0.1, min(anatomy.brightness_spread / 2, 0.35))
        free_length = min(rng.exponential(anatomy.branch_length), parent.length)
        return _Shoot(
            parent=row,
            start=start,
            heading=np.cos(angle) * heading + np.sin(angle) * across,
            length=parent_radius + end_radius + free_length,
            start_radius=end_radius + max(parent_radius - end_radius, 0) * rng.random() ** 2,
            end_radius=end_radius,
            brightness=max(parent.brightness * gain**anatomy.branch_change, anatomy.dimmest),
            winding=self._draw_winding(parent.winding),
        )

    def _add_companion(self, points: np.ndarray, shoot: _Shoot) -> None:
        """Add another neuron's neurite that nears ``points``, runs alongside and drifts away."""
        rng, count, bundle = self.rng, len(points), self.anatomy.bundle
        radius, brightness = self._draw_radius_and_brightness()
        spacing = rng.uniform(1.5, 4 + bundle) + shoot.start_radius + radius
        # The signed number of steps to the stretch in which the two run in parallel.
        from_middle = np.arange(count) - rng.uniform(0, count)
        half_stretch = rng.uniform(0, 20) * bundle
        from_stretch = np.sign(from_middle) * np.maximum(np.abs(from_middle) - half_stretch, 0)
        from_stretch = gaussian_filter1d(from_stretch, 4.0, mode="nearest")
        drift = from_stretch[:, None] * rng.normal(0, 0.15, 3)
        offset = spacing * self._directions()
        wobble = 0.8 * smooth_noise(rng, (count, 3), 8.0)
        node_radii, node_brightness = with_beads_and_gaps(
            np.full(count, radius), brightness, self.anatomy, rng
        )
        self._add_nodes(points + offset + drift + wobble, -1, node_radii, node_brightness)

    def _add_nodes(
        self,
        points: np.ndarray,
        parent: int,
        radii: np.ndarray,
        brightness: np.ndarray,
        swc_type: int = 0,
    ) -> int:
        """Append a chain of nodes to ``parent``, deduct its cable, and return its first row."""
        first_row = self.node_count
        points = points * self.image_axes
        self.node_count += len(points)
        is_inside = ((points >= 0) & (points < self.shape)).all(1)
        self.cable_left -= np.where(is_inside, 1, _MARGIN_COST).sum()
        parents = np.r_[parent, np.arange(first_row, self.node_count - 1)]
        self.pieces.append((points, parents, radii, brightness, np.full(len(points), swc_type)))
        return first_row
