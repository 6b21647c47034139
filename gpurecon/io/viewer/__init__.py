"""Showing tracings over their image in Neuroglancer.

Trees and a `Volume` go in. `folder.py` writes the output folder, from `skeletons.py` and the
viewer's `state.py`. `serving.py` serves it with the image and Neuroglancer's own client.
"""
