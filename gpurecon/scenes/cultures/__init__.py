"""Generated single planes: cultured neurons, and projections of stacks. Lengths are in pixels.

A `PlaneSetup` (specimen and microscope) and a shape go in. An image comes out, with its true
tracing, mask and somas. `scene.py` shows the whole route of a training scene. Its trees come from
the generator in `scenes/neurons/`; `plate.py` paints them, and `substrate.py` adds all else.
`stained.py` draws the setup of one further kind of specimen.

`example.py` stands alone: it is the simple two-channel culture of the docs and tests.
"""
