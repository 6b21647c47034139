"""Benchmarks of segmentation, spines, cultures, types and morphometry, one module for each.

``tissue_scene``, ``spine_phantom`` and ``typed_stacks`` draw images whose truth is known.
"""
