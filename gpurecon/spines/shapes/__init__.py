"""Measuring spines: meshes in µm go in, and a table of features comes out.

Read ``features.py`` first, which holds `measure_spines`. ``sections.py`` measures necks and heads
for it. ``columns.py`` names the table's columns, and ``feature_tables.py`` reads such tables.

The other files need the image as well. Start with ``photometry.py``, which calls them in turn:
``channel.py`` reads a channel, ``tubes.py`` fits the shafts and the blur, ``surround.py`` and
``sizes.py`` give each head's size, and ``intensities.py`` measures each channel in it.
``resolution.py`` says how wide a neck looks under the blur.
"""
