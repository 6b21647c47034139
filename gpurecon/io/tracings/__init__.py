"""Tracing files, to and from a `Forest`. Files hold x, y, z, and a forest holds z, y, x.

`swc.py` reads them, and passes other formats than SWC to `foreign.py`. `swc_output.py` writes one
file, and `neuron_files.py` a folder with one for each neuron.
"""
