"""The one microscope model that images every generated specimen.

A (z, y, x) concentration of dye goes in, and an image in grey values comes out. Read `model.py`:
`render` applies the `Optics`, and `record` the `Detector`. `defocus.py` holds one optional part
of the optics, the cone of out-of-focus light.
"""
