"""One module for each image format, which defines ``open_image(path, scene) -> Stored``.

Read `stored.py` first: it defines `Stored` and the helpers that the readers share. `detection.py`
chooses the module, and `opened.py` puts the axes in order. Folders of chunks are in `stores/`.
"""
