"""The threshold method of LaTorre et al. 2021, which needs no network.

A tile of the nuclear channel goes in, and the shape of each nucleus comes out. Read `thresholds`
first; it calls `splitting` to separate nuclei that touch.
"""
