"""Generated images of stained nuclei, with their true labels.

`example` makes the triple-labelled cortex of the docs and tests. The other files make training
images from a random generator. Start with `scene`: it draws kinds of nuclei (`chromatin`), places
them (`packing`), gives each its voxels (`territories`), adds the `surroundings`, images all through
random `optics`, and labels the nuclei as a person would (`outlines`).
"""
