"""Measuring spines: meshes in µm go in, and a table of features comes out.

Read ``features.py`` first, which holds `measure_spines`. ``sections.py`` measures necks and heads
for it, and ``columns.py`` names the table's columns and reads such tables.

Two files need the stack as well. ``photometry.py`` measures the blur and the heads' true volumes,
and ``resolution.py`` says how wide a neck looks under that blur.
"""
