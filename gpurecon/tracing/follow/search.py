"""The search: trace the blocks that the neurons lead into, until they lead nowhere new.

Only the solver can say what belongs to a neuron, and its cost grows with all the cable so far. So
the search settles only now and then, and advances in between. A wrong turn that it takes while
advancing is dropped at the next settling, and has cost only time.

Which blocks are visited depends on the seeds and on what those blocks hold. It does not depend on
the order in which they finish, or on what else a work folder has.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.coverage import Coverage
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.pipeline import all_trees, finished_trees, score_joins
from gpurecon.assembly.regions.merge import MergedRegions
from gpurecon.assembly.scoring import ScoredGraph, score_centrelines
from gpurecon.assembly.seeds import node_neurons
from gpurecon.assembly.solve import by_priority, first_choices
from gpurecon.fields.block_result import BlockResult
from gpurecon.graphs.traversal import component_labels
from gpurecon.runtime.progress import progress_bar
from gpurecon.runtime.workers import Devices
from gpurecon.structures.boxes import BlockIndex
from gpurecon.structures.forest import Forest
from gpurecon.structures.volume import Volume
from gpurecon.tracing.blocks.fusion import OVERLAP_VOX
from gpurecon.tracing.blocks.source import TracedBlocks
from gpurecon.tracing.follow.leads import HEADING_NODES, LeadFinder, Leads
from gpurecon.tracing.follow.stops import Stops, find_stops
from gpurecon.tracing.plan import TracePlan
from gpurecon.tracing.trees import GivenPoints, assembly_inputs

TraceBlocks = Callable[[Sequence[BlockIndex]], Iterator[tuple[BlockIndex, BlockResult]]]

# The blocks grow by this factor between settlings. A wrong turn then wastes at most an eighth more
# blocks, and all settlings cost nine times the last, which is a fraction of the blocks' own cost.
_GROWTH = 1.125
_NEIGHBOUR_STEPS = np.argwhere(np.ones((3, 3, 3))) - 1


@dataclass
class Search:
    """One search from the ``given`` seeds. Call `run`.

    Attributes
    ----------
    trace_blocks
        Yields the results of some blocks, in any order.
    max_blocks
        The most blocks that are visited for one neuron.
    visited
        The result of each block so far.
    spent
        How many blocks were visited for each neuron.
    cable_vox
        The neurons' length so far.
    """

    volume: Volume
    plan: TracePlan
    given: GivenPoints
    trace_blocks: TraceBlocks
    max_blocks: int
    devices: Devices
    client: Any = None
    visited: dict[BlockIndex, BlockResult] = field(default_factory=dict)
    spent: Counter[int] = field(default_factory=Counter)
    cable_vox: float = 0.0

    def run(self, progress: bool) -> tuple[Forest, Stops]:
        """Return the neurons, and where they may be incomplete, both in working voxels."""
        seeds = self.given.in_working_voxels(self.plan, self.volume).seeds
        assert seeds is not None
        leads = self._lead_finder().around(seeds.points, seeds.neuron)

        with progress_bar(None, "following", progress) as bar:
            bar.unit = " blocks"
            while True:
                next_settling = _GROWTH * len(self.visited)
                while blocks := self._affordable_blocks(leads):
                    bar.set_postfix_str(self._describe(leads), refresh=False)
                    for index, result in self.trace_blocks(blocks):
                        self.visited[index] = result
                        bar.update()
                    if len(self.visited) >= next_settling:
                        break
                    leads = self._advance(leads, blocks)

                trees, frame, likely_joins = self._settle()
                self.cable_vox = trees.edge_lengths()[node_neurons(trees) > 0].sum()
                leads = self._lead_finder().of_trees(trees, frame, likely_joins)
                if all(self.spent[number] >= self.max_blocks for number in set(leads.neuron)):
                    return finished_trees(trees, frame), find_stops(trees, leads, frame)

    def _affordable_blocks(self, leads: Leads) -> list[BlockIndex]:
        """Choose the blocks of these leads, as far as their neurons' limits allow, and count them.

        They are sorted, so that neighbours, which share chunks, are read one after the other.
        """
        chosen: set[BlockIndex] = set()
        for number, *index in np.unique(np.c_[leads.neuron, leads.blocks], axis=0).tolist():
            if tuple(index) not in chosen and self.spent[number] < self.max_blocks:
                chosen.add(tuple(index))
                self.spent[number] += 1
        return sorted(chosen)

    def _settle(self) -> tuple[Forest, Frame, np.ndarray]:
        """Assemble all blocks so far.

        Returns every tree, with a seed or not, their frame, and the (m, 2, 3) points of the likely
        joins, whether or not they were made.
        """
        source, frame = self._assembly_inputs(self.visited, self.given, self.client)
        scored = score_joins(source, frame, self.plan.settings, self.client)
        joins = (scored.graph if isinstance(scored, MergedRegions) else scored).joins
        likely_joins = joins.points[~joins.is_stem & (joins.score > 0)]
        return all_trees(scored, frame, self.plan.settings), frame, likely_joins

    def _advance(self, leads: Leads, new_blocks: Sequence[BlockIndex]) -> Leads:
        """Return the leads of the cable that is likely joined to ``leads``, near the new blocks."""
        nearby = (np.array(new_blocks)[:, None] + _NEIGHBOUR_STEPS).reshape(-1, 3)
        window = self.visited.keys() & set(map(tuple, nearby.tolist()))
        source, frame = self._assembly_inputs(window, GivenPoints(), None)
        centrelines = source.load()
        graph = score_centrelines(
            centrelines.curves, centrelines.placed_in(frame), self.plan.settings
        )
        curves = graph.curves
        neuron = _neurons_reaching(graph, leads)
        is_reached = neuron > 0

        in_new_block = Coverage.of(new_blocks, self._size).to_faces(curves.points, frame.is_plane)
        self.cable_vox += graph.cable.lengths[is_reached & (in_new_block > 0)].sum()

        ends, headings = curves.ends.ravel(), curves.headings(HEADING_NODES).reshape(-1, 3)
        is_joined = np.isin(ends, graph.joins.nodes[graph.joins.score > 0])
        is_tip = is_reached[ends] & ~is_joined
        tips, finder = ends[is_tip], self._lead_finder()
        beside = finder.beside(curves.points[is_reached], neuron[is_reached])
        ahead = finder.ahead(curves.points[tips], headings[is_tip], neuron[tips])
        return Leads.concatenate([beside, ahead])

    def _assembly_inputs(
        self, indices: Iterable[BlockIndex], given: GivenPoints, client: Any
    ) -> tuple[Any, Frame]:
        """Return the centrelines of some visited blocks, and a frame that ends where they do."""
        indices = sorted(indices)
        results = {index: self.visited[index] for index in indices if self.visited[index]}
        traced = TracedBlocks(results, self._size)
        source, frame = assembly_inputs(traced, self.plan, self.volume, given, self.devices, client)
        return source, replace(frame, coverage=Coverage.of(indices, self._size))

    def _lead_finder(self) -> LeadFinder:
        shape = self.plan.resampling(self.volume).shape
        return LeadFinder(Coverage.of(self.visited, self._size), shape, self.plan.settings.gap_vox)

    def _describe(self, leads: Leads) -> str:
        """Return the state for the progress bar. The cable counts each step as one in the plane."""
        pixels = self.cable_vox * self.plan.field.scale[2]
        size = self.volume.full_voxel_size
        cable = f"{pixels * size[2] / 1000:.1f} mm" if size else f"{pixels:,.0f} voxels"
        return f"about {cable} of cable, {leads.count_ends()} open ends"

    @property
    def _size(self) -> int:
        assert self.plan.block_size is not None
        return self.plan.block_size


def _neurons_reaching(graph: ScoredGraph, leads: Leads) -> np.ndarray:
    """Return for each node the neuron of a lead that likely joins connect it to, or 0."""
    curves, joins = graph.curves, graph.joins
    likely = first_choices(by_priority(joins[~joins.is_stem & (joins.score > 0)]), curves)
    tree = component_labels(len(curves), curves.curve[likely.nodes])[curves.curve]
    distance, node = KDTree(curves.points).query(leads.points, distance_upper_bound=OVERLAP_VOX)
    is_found = np.isfinite(distance)
    neuron_of_tree = np.zeros(len(curves), np.int64)
    np.maximum.at(neuron_of_tree, tree[node[is_found]], leads.neuron[is_found])
    return neuron_of_tree[tree]
