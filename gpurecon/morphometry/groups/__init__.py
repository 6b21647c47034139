"""Comparing groups: a table of measures and a table of groups go in, and tests come out.

A *replicate* is what counts once in a test: an animal, or else a file or an image.

Read the files in this order:

- ``any_table.py``: `compare_groups`, for any table. ``tracings.py``: the same for `measure`.
- ``membership.py``: reads the user's table of groups, and finds each file's row.
- ``replicates.py``: averages the cells by replicate, and tests each two groups.
- ``significance.py``: the statistical tests. ``result.py``: `GroupComparison`, and its files.
"""

from gpurecon.morphometry.groups.any_table import compare_groups
from gpurecon.morphometry.groups.result import GroupComparison

__all__ = ["GroupComparison", "compare_groups"]
