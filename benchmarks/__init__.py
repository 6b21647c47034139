"""Measure speed, memory and accuracy beside peers: ``python -m benchmarks --help``.

The public data sets go in, and the tables of ``docs/benchmarks.md`` come out. Each section of that
page is one module: its docstring is the section's introduction, and its ``run(device)`` yields the
table's rows. ``__main__`` lists the sections, and ``common`` holds what they share.

- ``neurites/`` measures how accurately `gpurecon.trace` works.
- ``methods/``, ``nuclei`` and ``nuclei_tuning`` measure the other methods.
- ``performance/`` measures time, memory and the work that is asked of a device.
- ``scorers/`` scores and renders without any of gpurecon's code.
"""
