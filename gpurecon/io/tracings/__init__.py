"""Tracing files, to and from a `Forest`. Files hold x, y, z, and a forest holds z, y, x.

- Reading: `swc.py` passes each file to its format's reader: `swc_input.py`, `neurolucida.py`,
  `snt.py`, `mouselight.py` or `neuronj.py`. `rows.py` links rows by their ids, and `conventions.py`
  deals with other programs' uses of types and roots.
- Writing: `swc_output.py` writes one file, and `neuron_files.py` a folder with one for each neuron.
  `standardise.py` prunes and resamples a neuron beforehand, and gives it a three-point soma.
"""
