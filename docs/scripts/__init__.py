"""Scripts that build the manual.

``hooks`` adds pages to the MkDocs site. ``pictures`` redraws ``docs/pictures`` and runs the
notebooks, and takes napari's pictures from ``screenshots``.
"""
