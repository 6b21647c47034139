"""Whole neurons with an axon, basal and apical dendrites, as trees without an image.

Unlike the rest of this package, lengths are in µm. The ranges were set by eye, to span mammalian
neurons from granule cells to large pyramidal cells.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpurecon.graphs.traversal import sum_beyond, sum_to_root
from gpurecon.scenes.draws import chance, directions, log_uniform, pick
from gpurecon.structures.curves import unit
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import APICAL_TYPE, AXON_TYPE, DENDRITE_TYPE, SOMA_TYPE

# How often each kind of cell is drawn. A "fan" has one or two stems, as Purkinje and granule cells
# have. A "bushy" cell winds and forks throughout, as retinal ganglion cells do. A "unipolar" cell
# shows only its axon. A "stubby" cell has a few short, bare dendrites, as the cerebellum's granule
# cells and young neurons have.
KINDS = {
    "pyramidal": 0.44,
    "multipolar": 0.23,
    "bushy": 0.13,
    "stubby": 0.08,
    "bipolar": 0.04,
    "fan": 0.06,
    "unipolar": 0.02,
}
_AXONS = {"none": 0.18, "stub": 0.15, "local": 0.2, "projecting": 0.47}


def typed_cell(
    rng: np.random.Generator, step: float, extent: float = np.inf, kind: str | None = None
) -> Forest:
    """Grow a neuron of one of the `KINDS`, with its soma at the origin and in row 0.

    Nodes are ``step`` apart, and no neurite grows further than ``extent`` from the soma. An apical
    dendrite points along y.
    """
    kind = kind or pick(rng, KINDS)
    cell = _Cell(rng, step, extent, soma_radius=log_uniform(rng, 4.5, 11))
    up = np.array([0.0, 1, 0])
    reach = log_uniform(rng, 80, 450)
    if kind == "pyramidal":
        _add_stems(cell, int(rng.integers(2, 11)), reach, -rng.uniform(0, 1) * up)
        _add_apical(cell, up, reach)
    elif kind == "multipolar":
        _add_stems(cell, int(rng.integers(3, 11)), reach, 0 * up)
    elif kind == "bushy":
        curl, angle = log_uniform(rng, 0.06, 0.3), rng.uniform(0.8, 1.5)
        cell.dendrite = _Style(DENDRITE_TYPE, curl, angle, rng.uniform(0.8, 1.5))
        stems = int(rng.integers(2, 9))
        tips = log_uniform(rng, 30, 180) / stems
        for _ in range(stems):
            cell.add_dendrite(directions(rng), 0.7 * reach, tips * rng.lognormal(0, 0.6))
    elif kind == "bipolar":
        tips = log_uniform(rng, 2, 14)
        for way in (up, -up):
            cell.add_dendrite(way, reach * rng.lognormal(0.2, 0.2), tips * rng.lognormal(0, 0.3))
    elif kind == "fan":
        tips = log_uniform(rng, 6, 90)
        for _ in range(1 + chance(rng, 0.3)):
            cell.add_dendrite(unit(up + 0.4 * directions(rng)), reach, tips)
    elif kind == "stubby":
        reach = cell.soma_radius * log_uniform(rng, 2, 16)
        for _ in range(rng.integers(2, 7)):
            length, tips = reach * rng.lognormal(0, 0.35), rng.uniform(0.6, 1.8)
            cell.add_dendrite(directions(rng), length, tips)
    axon = "projecting" if kind == "unipolar" else pick(rng, _AXONS)
    if kind == "stubby" and chance(rng, 0.5):  # the axon is too thin to see, or has not grown yet
        axon = "none"
    if axon != "none":
        _add_axon(cell, axon, -up if kind in ("pyramidal", "fan") else directions(rng))
    return _with_radii(cell.forest(), rng)


def passing_axon(rng: np.random.Generator, step: float, length: float) -> Forest:
    """Grow a stretch of axon from the origin in any direction, bare or with branches."""
    cell = _Cell(rng, step, np.inf, soma_radius=0)
    tips = 1 if chance(rng, 0.6) else log_uniform(rng, 2, 25)
    style = _axon_style(rng, branch_length=length * log_uniform(rng, 0.05, 0.5))
    cell.add_arbor(0, directions(rng), length, tips, style)
    forest = cell.forest()
    return replace(forest, types=np.full(len(forest), AXON_TYPE))


def terminal_arbor(rng: np.random.Generator, step: float, length: float) -> Forest:
    """Grow a bare stalk along x, which ends in dense bushes with boutons. Radii are about 1."""
    cell = _Cell(rng, step, np.inf, soma_radius=0)
    style = _axon_style(rng, branch_length=length * log_uniform(rng, 0.03, 0.1))
    straight = replace(style, curl=rng.uniform(0.2, 0.8) / length**0.5)
    stalk = cell.add_neurite(0, np.array([0.0, 0, 1]), length, straight)
    winding = replace(style, curl=rng.uniform(0.15, 0.5) / step**0.5)
    for along in [1, *rng.uniform(0.4, 1, rng.integers(1, 8))]:
        fork = stalk[int(along * (len(stalk) - 1))]
        reach, tips = length * rng.uniform(0.08, 0.3), log_uniform(rng, 2, 25)
        cell.add_arbor(fork, cell.aside(fork, 1.2), reach, tips, winding)
    forest = cell.forest()
    radii = rng.lognormal(0, rng.uniform(0.1, 0.4), len(forest))
    radii[: stalk.stop] *= rng.uniform(0.9, 1.7)
    return replace(forest, radii=radii, types=np.full(len(forest), AXON_TYPE))


@dataclass(frozen=True)
class _Style:
    """How an arbor grows."""

    swc_type: int
    curl: float  # SD of the change of direction over 1 µm, which accumulates
    fork_angle: float  # the usual one, in radians
    earliness: float  # 1 spreads forks evenly along a neurite, and more moves them to its start
    branch_length: float = 0.0  # the median; with 0, branches end about as far out as the trunk


class _Cell:
    """The nodes of one neuron while it grows. Row 0 is the soma."""

    def __init__(
        self, rng: np.random.Generator, step: float, extent: float, soma_radius: float
    ) -> None:
        self.rng, self.step, self.extent, self.soma_radius = rng, step, extent, soma_radius
        self.points, self.headings = [np.zeros(3)], [np.zeros(3)]
        self.parent, self.types = [-1], [SOMA_TYPE]
        self.dendrite = _Style(
            DENDRITE_TYPE, log_uniform(rng, 0.02, 0.13), rng.uniform(0.5, 1.2), rng.uniform(1, 3)
        )

    def forest(self) -> Forest:
        radii = np.full(len(self.parent), self.soma_radius)
        return Forest(np.array(self.points), np.array(self.parent), radii, np.array(self.types))

    def add_neurite(self, row: int, heading: np.ndarray, length: float, style: _Style) -> range:
        """Grow an unbranched neurite from a node, and return its rows. It has at least one."""
        count = max(round(length / self.step), 1)
        turns = self.rng.normal(0, style.curl * self.step**0.5, (count, 3))
        headings = unit(heading + turns.cumsum(0) + 0.7 * turns[::-1])  # a course, and a wiggle
        start = self.points[row] + self.soma_radius * heading * (row == 0)
        points = start + self.step * self.rng.uniform(0.85, 1) * headings.cumsum(0)
        is_outside = np.abs(points).max(1) > self.extent
        count = int(is_outside.argmax()) + 1 if is_outside.any() else count
        rows = range(len(self.parent), len(self.parent) + count)
        self.points.extend(points[:count])
        self.headings.extend(headings[:count])
        self.parent += [row, *rows[:-1]]
        self.types += [style.swc_type] * count
        return rows

    def add_arbor(
        self, row: int, heading: np.ndarray, length: float, tips: float, style: _Style
    ) -> range:
        """Grow a trunk with branches on it and on each other, and return the trunk's rows."""
        rng = self.rng
        neurites = [(self.add_neurite(row, heading, length, style), length)]
        for _ in range(round(tips) - 1):
            rows, full_length = neurites[int(len(neurites) * rng.random() ** 1.5)]
            along = 0.9 * full_length * rng.random() ** style.earliness
            if along >= self.step * len(rows):  # that part lies outside the extent
                continue
            branch_length = style.branch_length * rng.lognormal(0, 0.9)
            if not style.branch_length:
                share = rng.uniform(0.7, 1.15) if chance(rng, 0.75) else rng.uniform(0.05, 0.7)
                branch_length = (full_length - along) * share
            fork = rows[int(along / self.step)]
            branch = self.add_neurite(
                fork, self.aside(fork, style.fork_angle), branch_length, style
            )
            neurites.append((branch, branch_length))
        return neurites[0][0]

    def add_dendrite(self, heading: np.ndarray, reach: float, tips: float) -> None:
        """Grow one stem of type 3 from the soma."""
        self.add_arbor(0, heading, reach, tips, self.dendrite)

    def aside(self, row: int, angle: float) -> np.ndarray:
        """Draw a direction at about ``angle`` from that in which a node grew."""
        heading, side = self.headings[row], directions(self.rng)
        angle *= self.rng.uniform(0.5, 1.4)
        return np.cos(angle) * heading + np.sin(angle) * unit(side - side @ heading * heading)


def _add_stems(cell: _Cell, count: int, reach: float, bias: np.ndarray) -> None:
    """Add basal dendrites of about one reach, which lean towards ``bias``."""
    rng = cell.rng
    tips, spread = log_uniform(rng, 1.5, 9), rng.uniform(0.3, 0.7)
    for _ in range(count):
        size = rng.lognormal(0, spread)
        length = reach * min(size, 1.2) ** 0.5 * rng.lognormal(0, 0.12)
        if chance(rng, 0.08):
            length, size = length * rng.uniform(0.1, 0.5), 0
        cell.add_dendrite(unit(directions(rng) + bias), length, tips * size)


def _add_apical(cell: _Cell, up: np.ndarray, basal_reach: float) -> None:
    """Add a trunk with oblique branches, which may fork into two and mostly ends in a tuft."""
    rng = cell.rng
    length = min(basal_reach * log_uniform(rng, 0.5, 7), 130 * cell.soma_radius)
    branches = replace(cell.dendrite, swc_type=APICAL_TYPE)
    straight = replace(branches, curl=log_uniform(rng, 0.005, 0.035))
    trunks = [cell.add_neurite(0, up, length, straight)]
    while len(trunks) < 3 and chance(rng, 0.3):
        place = int(len(trunks[0]) * rng.uniform(0.05, 0.7))
        fork, rest = trunks[0][place], length - place * cell.step
        trunks.append(cell.add_neurite(fork, cell.aside(fork, 0.5), rest, straight))
    obliques = log_uniform(rng, 3, 32) * min(length / 250, 1) ** 0.5
    earliness, most_tips = rng.uniform(1, 2.5), rng.uniform(1.5, 4)
    for _ in range(round(obliques)):
        trunk = trunks[rng.integers(len(trunks))]
        fork = trunk[int(len(trunk) * rng.uniform(0.1, 1) ** earliness)]
        reach = basal_reach * rng.uniform(0.3, 1)
        cell.add_arbor(fork, cell.aside(fork, 1.2), reach, rng.uniform(1, most_tips), branches)
    if length < 1.5 * basal_reach or chance(rng, 0.75):
        for trunk in trunks:
            reach, tips = basal_reach * rng.uniform(0.5, 1.3), log_uniform(rng, 2, 20)
            cell.add_arbor(trunk[-1], cell.headings[trunk[-1]], reach, tips, branches)


def _axon_style(rng: np.random.Generator, branch_length: float) -> _Style:
    curl = log_uniform(rng, 0.015, 0.12)
    return _Style(AXON_TYPE, curl, rng.uniform(0.9, 1.5), 1.0, branch_length)


def _add_axon(cell: _Cell, kind: str, heading: np.ndarray) -> None:
    """Add an axon, from the soma or from a dendrite near it, with collaterals and end arbors."""
    rng = cell.rng
    distances = np.linalg.norm(cell.points, axis=1) - cell.soma_radius
    near_soma = np.flatnonzero((distances > 0) & (distances < log_uniform(rng, 10, 60)))
    start = int(rng.choice(near_soma)) if len(near_soma) and chance(rng, 0.3) else 0
    heading = unit(heading + rng.uniform(0.2, 1.2) * directions(rng))
    style = _axon_style(rng, log_uniform(rng, 40, 250))
    low, high = {"stub": (15, 400), "local": (200, 900), "projecting": (900, 7000)}[kind]
    length = log_uniform(rng, low, high)
    straight = replace(style, curl=style.curl / (1 + length / 1500))
    trunk = cell.add_neurite(start, heading, length, straight)

    local, projecting = int(rng.integers(2, 9)), int(rng.integers(0, 6))
    collaterals = {"stub": 0, "local": local, "projecting": projecting}[kind]
    bushiness = log_uniform(rng, 1, 30 if kind == "local" else 12)
    for _ in range(collaterals):
        fork = trunk[min(int(log_uniform(rng, 25, 400) / cell.step), len(trunk) - 1)]
        reach, tips = log_uniform(rng, 150, 1000), bushiness * rng.uniform(0.3, 1.5)
        cell.add_arbor(fork, cell.aside(fork, 1.6), reach, tips, style)
    for _ in range(rng.integers(0, 4) * (kind == "projecting")):
        fork = trunk[int(len(trunk) * rng.random() ** 0.5)]
        reach, tips = log_uniform(rng, 200, 2000), log_uniform(rng, 1, 30)
        cell.add_arbor(fork, cell.aside(fork, 1.0), reach, tips, style)


def _with_radii(cell: Forest, rng: np.random.Generator) -> Forest:
    """Make dendrites thicker with the cable beyond them, or towards the soma. Axons are thinner."""
    lengths, is_axon = cell.edge_lengths(), cell.types == AXON_TYPE
    soma_radius, tip_radius = cell.radii[0], log_uniform(rng, 0.15, 0.6)
    path = np.maximum(sum_to_root(cell.parent, lengths) - soma_radius, 0)
    axon_tapers_too = chance(rng, 0.1)
    beyond = sum_beyond(cell.parent, lengths * (axon_tapers_too | ~is_axon))
    radii = tip_radius * (1 + beyond / log_uniform(rng, 40, 200)) ** rng.uniform(0.1, 0.55)
    flare = np.exp(-path / log_uniform(rng, 5, 50))
    radii *= 1 + rng.uniform(0, 1.2) * flare
    if not axon_tapers_too:
        axon_radii = tip_radius * rng.uniform(0.35, 1.05) * (1 + rng.uniform(0, 2.5) * flare)
        radii = np.where(is_axon, axon_radii, radii)
    radii = np.minimum(radii, soma_radius * rng.uniform(0.2, 0.45))
    return replace(cell, radii=np.append(soma_radius, radii[1:]))
