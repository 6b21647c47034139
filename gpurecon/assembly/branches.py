"""Finding the neurite that each loose end branches from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.ends import Ends
from gpurecon.assembly.frame import Frame, stretched
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.stems import find_stems
from gpurecon.graphs.traversal import Unions, best_rows, component_labels
from gpurecon.structures.curves import Curves, dot, norm, unit

_CONTACT_EVIDENCE = 2.5
_CONTACT_VOX = 1.2
_COST_A_VOXEL = 1.2
_FADING_DISCOUNT = 0.8
_ASIDE_COST = 1.0


@dataclass(frozen=True)
class Branches:
    """Joins of an end of a centreline (``tip``) to a node of another (``host``), with no loops.

    ``tip`` and ``host`` are rows of the curves' nodes; ``evidence`` is what undoing a join costs.
    """

    tip: np.ndarray
    host: np.ndarray
    evidence: np.ndarray

    def trees(self, curves: Curves) -> np.ndarray:
        """The tree of each centreline, if all joins stand."""
        return component_labels(len(curves), curves.curve[np.column_stack([self.tip, self.host])])


def find_branches(
    curves: Curves, shape: Sequence[int] | Frame, settings: AssemblySettings | None = None
) -> Branches:
    """Join each end to a centreline that it touches, or points at within ``merge_vox``.

    The merge distances take turns, the shortest first, and in each turn the best evidence goes
    first. A join that would close a loop is left out, and an end that leaves the volume of
    ``shape``, or is a soma's stem, is no branch.

    Parameters
    ----------
    curves
        Centrelines, in voxels.
    shape
        The volume's (z, y, x) shape, or a `Frame`.
    settings
        A `gpurecon.TraceSettings`.

    Returns
    -------
    `Branches`.

    References
    ----------
    PointTree: Cai et al. 2025, doi:10.7554/eLife.102840.3.
    """
    settings, frame = settings or AssemblySettings(), Frame.of(shape)
    ends, rows = Ends.of(curves), curves.ends.ravel()
    near = KDTree(ends.points).sparse_distance_matrix(
        KDTree(curves.points), max(settings.merge_vox), output_type="ndarray"
    )
    near = near[curves.curve[near["j"]] != near["i"] // 2]
    end, host, gap = near["i"], near["j"], near["v"]
    chord = stretched(curves.points[host] - ends.points[end], frame.depth)
    heading = unit(stretched(ends.headings, frame.depth))[end]
    ahead = np.maximum(dot(chord, heading), 0)
    aside = norm(chord - ahead[:, None] * heading) / np.maximum(norm(chord), 1)  # a sine
    # Across a gap, a tip at full strength has really ended; a fading one may only be too faint.
    sureness = np.clip((curves.strength[rows[end]] - 0.3) / 0.6, 0, 1)
    hidden = np.maximum(gap - _CONTACT_VOX - np.maximum(curves.radius[host] - 1.5, 0), 0)
    evidence = (
        _CONTACT_EVIDENCE
        - _COST_A_VOXEL * (1 - _FADING_DISCOUNT * (1 - sureness)) * hidden
        - 0.01 * gap
    )
    evidence -= _ASIDE_COST * hidden.clip(0, 2) * aside**2
    evidence[ends.leaving(frame.shape)[end] & (gap > _CONTACT_VOX)] = 0
    stems = find_stems(curves, frame, settings)
    evidence[stems.touches[end] | ((stems.evidence[end] > evidence) & (hidden > 0))] = 0
    at_tip = np.isin(host, rows)

    best = best_rows(end * len(curves) + curves.curve[host], 0.1 * at_tip - evidence)
    best = best[evidence[best] > 0]
    turn = np.searchsorted(sorted(settings.merge_vox), gap[best])
    best = best[np.lexsort(((0.1 * at_tip - evidence)[best], turn))]
    trees, joined = Unions(len(curves)), {}
    for join, own, other in np.column_stack([best, end[best], curves.curve[host[best]]]).tolist():
        if own not in joined and trees.unite(own // 2, other):
            joined[own] = join
    best = np.array(list(joined.values()), np.int64)
    return Branches(rows[end[best]], host[best], evidence[best])
