"""Settings of the steps from centrelines to trees."""

from __future__ import annotations

from dataclasses import dataclass

from gpurecon.runtime.settings import Settings, setting


@dataclass(frozen=True, kw_only=True)
class AssemblySettings(Settings):
    """How centrelines are joined into trees. `gpurecon.TraceSettings` describes them for users.

    ``costs`` chooses the scores. ``gap_vox`` limits links across gaps, and stems to somas of
    ordinary size; the largest of ``merge_vox`` limits branches. ``flow_weight`` scales MIFT's flow
    costs, ``faint_share`` sets the threshold for debris, and the last two say what is too short to
    keep.
    """

    costs: str = setting("learned", choices=("learned", "paper"))
    gap_vox: float = setting(16.0, 0, 100)
    merge_vox: tuple[float, ...] = setting((8.0, 12.0, 16.0), 0, 100)
    flow_weight: float = setting(2.0, 0, 100)
    faint_share: float = setting(0.24, 0, 1)
    min_branch_vox: float = setting(2.0, 0)
    min_tree_vox: float = setting(6.0, 0)
