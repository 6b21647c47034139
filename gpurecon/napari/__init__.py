"""The napari plugin: readers, and one panel for each method, thin over the public API.

Layers go in, and results come out as layers. Read `layers.py`, which converts between the two, and
`panel.py`, the base of every panel. `reader.py` opens files, and each other file is one panel.
`napari.yaml` lists them for napari.
"""
