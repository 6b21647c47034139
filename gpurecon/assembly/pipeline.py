"""The two stages from centrelines to trees. They serve one block and a whole brain alike."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from gpurecon.assembly.frame import Frame
from gpurecon.assembly.prune import prune
from gpurecon.assembly.regions.driver import fits_in_one_region, score_by_regions
from gpurecon.assembly.regions.expand import expanded_trees
from gpurecon.assembly.regions.merge import MergedRegions
from gpurecon.assembly.regions.sources import Centrelines, CentrelineSource
from gpurecon.assembly.scoring import ScoredGraph, score_centrelines
from gpurecon.assembly.seeds import gather_neurons
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.solve import solve
from gpurecon.assembly.swc_types import with_types
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest


def assemble_trees(
    curves: Curves, shape: Sequence[int] | Frame, settings: AssemblySettings | None = None
) -> Forest:
    """Join centrelines into trees, as `gpurecon.trace` does.

    Parameters
    ----------
    curves
        As `find_centrelines` or `fuse_blocks` give them.
    shape
        The volume's (z, y, x) shape, or a `Frame` with its voxels' proportions and its somas.
    settings
        A `gpurecon.TraceSettings`.

    Returns
    -------
    A `Forest` in voxels. A soma is the root of its tree, with SWC type 1.
    """
    settings = settings or AssemblySettings()
    frame = Frame.of(shape)
    scored = score_joins(Centrelines(curves, frame.trails), frame, settings)
    return solve_trees(scored, frame, settings)


def score_joins(
    source: CentrelineSource,
    frame: Frame,
    settings: AssemblySettings,
    client: Any = None,
    progress: bool = False,
) -> ScoredGraph | MergedRegions:
    """Propose and score every join. The trails are taken from ``source``, not from ``frame``.

    A score depends mostly on what is nearby, and slightly on statistics of all the cable that is
    scored with it. So a large volume can be scored region by region, with nearly the same result.
    That is done on the Dask ``client`` if there is one.
    """
    if not fits_in_one_region(source):
        return score_by_regions(source, frame, settings, client, progress)
    everything = source.load()
    return score_centrelines(everything.curves, everything.placed_in(frame), settings)


def solve_trees(
    scored: ScoredGraph | MergedRegions, frame: Frame, settings: AssemblySettings
) -> Forest:
    """Choose the roots and the joins for the whole volume at once, and finish the trees."""
    return finished_trees(all_trees(scored, frame, settings), frame)


def finished_trees(trees: Forest, frame: Frame) -> Forest:
    """Give `all_trees` their SWC types, and make the user's neurons of them."""
    return gather_neurons(with_types(trees, frame.depth), frame)


def all_trees(
    scored: ScoredGraph | MergedRegions, frame: Frame, settings: AssemblySettings
) -> Forest:
    """Return every pruned tree, with or without a seed. Each of the user's points has its own."""
    if isinstance(scored, MergedRegions):
        return expanded_trees(scored, solve(scored.graph, frame, settings), frame, settings)
    return prune(solve(scored, frame, settings), scored.neurite_probability, frame, settings)
