"""Measurements of tracings: a `Forest` or SWC files go in, and data frames come out.

Read the files in this order:

- ``measurement.py``: `measure`, the one call, and the tables that it returns.
- ``preparation.py``: converts and scales a tracing, and chooses its cells.
- ``segments.py``: splits a forest into unbranched segments, on which most measures are defined.
- ``summary.py``, ``strahler.py``, ``sholl.py``, ``cell_shape.py``: totals and means, Strahler
  statistics, Sholl profiles, and the soma, hulls and branch orders.
- ``groups.py``: compares any table of measures between groups. ``group_table.py`` reads the user's
  groups, ``significance.py`` holds the tests, and ``study.py`` applies them to `measure`'s tables.
- ``comparison.py``: stands alone, and scores a tracing against a gold standard.

Nothing here imports torch, so that ``gpurecon measure`` and ``gpurecon compare`` start quickly.
"""
