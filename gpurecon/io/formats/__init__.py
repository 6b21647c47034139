"""One module for each image format, which defines ``open_image(path, scene) -> Stored``.

Read `stored.py` first: it defines `Stored` and the helpers that the readers share. `io/images.py`
chooses the module by the file's suffix, and puts the axes in order.
"""
