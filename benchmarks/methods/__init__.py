"""Benchmarks of tissue segmentation, spines, cultures and morphometry, one module for each.

``tissue_scene`` and ``spine_phantom`` draw images whose true shapes are known.
"""
