"""What tracing adds to the shared block run (`gpurecon.blocks`).

`job` traces one block, and `storage` says how its result lies in a work folder. `source` hands the
results of all blocks to the assembly, once `fusion` has joined their centrelines across the faces.
"""
