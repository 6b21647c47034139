from __future__ import annotations
from dataclasses import dataclass
from gpurecon.settings import Settings, setting

@dataclass(frozen=True, kw_only=True)
class TraceSettings(Settings):
    section = "trace"
    threshold: float = setting(0.3, 0.01, 0.99)
    core_share: float = setting(0.7, 0, 0.9)
    column_length_vox: float = setting(4.5, 2, 20)
    column_width_vox: float = setting(2.2, 1, 20)
    max_determinant: float = setting(4.0, 0.01)
    em_iterations: int = setting(10, 1, 1000)
    no_link_cost: float = setting(10.0, 0.1)
    gap_vox: float = setting(16.0, 0, 100)
    merge_vox: float = setting(8.0, 0, 100)
    flow_weight: float = setting(1.0, 0, 100)
    min_branch_vox: float = setting(2.0, 0)
    min_tree_vox: float = setting(6.0, 0)
