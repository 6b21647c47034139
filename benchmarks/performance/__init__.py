"""Benchmarks of time, memory and device work, from the smallest parts to the largest.

``kernels`` (with ``peers``), ``network`` and ``tracing`` time one stage each beside another
program, and ``speed`` (with ``host_time``) times whole tracings. ``scaling`` and ``last_step``
measure runs in blocks. ``growth`` and ``device_work`` run every method on the inputs in
``samples``.
"""
