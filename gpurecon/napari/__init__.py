"""The napari plugin: readers, and one panel for each method, thin over the public API.

Layers go in, and results come out as layers. Read `layers.py`, which converts between the two, and
`panel.py`, the base of every panel. `reader.py` opens files, large ones through `deferred.py`.
Each method has a panel. That of `tracing.py` builds on `proofreading.py`, which draws with
`question_view.py` and `overview.py`; `review_window.py` opens it for ``gpurecon review``.
`napari.yaml` lists them for napari.
"""
