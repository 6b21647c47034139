"""What the commands share.

`options.py` defines the shared flags and turns them into keywords. `printing.py` prints results and
faults. `batch.py` runs one command over many images.
"""
