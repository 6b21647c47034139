"""Scripts that build the manual.

``hooks`` adds pages to the MkDocs site. ``pictures`` redraws ``docs/pictures`` and runs the
notebooks. It takes napari's pictures from ``screenshots``, and those that show more than an image
and its result from ``explanations``.
"""
