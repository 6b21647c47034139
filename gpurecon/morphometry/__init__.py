"""Measurements of tracings: a `Forest` or SWC files go in, and data frames come out.

Read the files in this order:

- ``measurement.py``: `measure`, the one call, and the tables that it returns.
- ``segments.py``: splits a forest into unbranched segments, on which most measures are defined.
- ``summary.py``, ``strahler.py``, ``sholl.py``: totals and means, Strahler statistics, and Sholl
  profiles.
- ``comparison.py``: stands alone, and scores a tracing against a gold standard.

Nothing here imports torch, so that ``gpurecon measure`` and ``gpurecon compare`` start quickly.
"""
