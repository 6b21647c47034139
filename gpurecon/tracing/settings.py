"""Settings of PointTree."""

from __future__ import annotations

from dataclasses import dataclass

from gpurecon.assembly.settings import AssemblySettings
from gpurecon.fields.maps import FOREGROUND_THRESHOLD
from gpurecon.runtime.settings import setting

__all__ = ["TraceSettings"]


@dataclass(frozen=True, kw_only=True)
class TraceSettings(AssemblySettings):
    """How to trace; the ``[trace]`` table of a config file. Lengths are in working voxels.

    Those are the voxels of the image once it is resampled to the working scale.

    Attributes
    ----------
    threshold
        The field above which a voxel is foreground. Lower it to follow fainter neurites.
    core_share
        Of the foreground, only voxels with this share of their highest neighbour are clustered.
    column_length_vox, column_width_vox
        How far a seed keeps other seeds away, along and across its neurite.
    max_determinant
        The cap on a column's covariance (eq. 16).
    em_iterations
        The most EM steps.
    no_link_cost
        What a column's end pays for staying unlinked (eq. 47).
    costs
        Of joins and flows: ``"learned"``, the join model's log-odds, or the ``"paper"``'s.
        With the paper's, the join model is not used, so nothing is dropped as debris.
    gap_vox
        The longest gap between two ends, or to a soma, that may be bridged.
    merge_vox
        The distances over which an end may join another neurite as its branch; the longest counts.
    flow_weight
        How much a fork that turns the flow back counts against a join; 0 ignores the flow.
    faint_share
        How strictly debris is dropped. At 0.24, cable is kept if it is as likely a neurite as not;
        at 0 nearly all is kept, and at 1 only what has odds of four to one.
    min_branch_vox
        Twigs that stand out from their parent's surface by less are dropped.
    min_tree_vox
        Trees with less cable are dropped.
    """

    section = "trace"

    threshold: float = setting(FOREGROUND_THRESHOLD, 0.01, 0.99)
    core_share: float = setting(0.7, 0, 0.9)
    column_length_vox: float = setting(4.5, 2, 20)
    column_width_vox: float = setting(2.2, 1, 20)
    max_determinant: float = setting(4.0, 0.01)
    em_iterations: int = setting(10, 1, 1000)
    no_link_cost: float = setting(10.0, 0.1)
