"""Measurements of tracings: a `Forest` or SWC files go in, and data frames come out.

Read the files in this order:

- ``measurement.py``: `measure`, the one call. ``result.py``: the `Measurements` that it returns.
- ``sources.py``: lists and loads the tracings. ``preparation.py``: converts and scales one, and
  chooses its cells. ``tables.py``: makes its tables, with the files below.
- ``segments.py``: splits a forest into unbranched segments, on which most measures are defined.
- ``summary.py``, ``strahler.py``, ``sholl.py``, ``cell_shape.py``: totals and means, Strahler
  statistics, Sholl profiles, and the soma, hulls and branch orders.
- ``groups/``: compares any table of measures between groups. ``regions/``: cable by brain region.
- ``comparison.py``, ``snr.py``: stand alone. They score a tracing against a gold standard, and an
  image against its tracing.

Nothing here imports torch, so that ``gpurecon measure`` and ``gpurecon compare`` start quickly.
"""
