"""Following chosen neurons from their seeds, through only the blocks that they enter.

In go the seeds, and a way to trace any block. Out come those neurons, and the places where the
search had to stop.

Read `search` first: it is the loop. `leads` says which blocks some cable leads into, and `stops`
what the user is told. `from_seeds` sets the search up for `gpurecon.trace`, and `onward` for
extending a finished tracing.

Terms
-----
lead
    A place on a neuron's cable, with a block into which the neuron may go on from there.
likely join
    One whose score is above 0: the join model, which sees only the cable nearby, takes it for more
    likely than not. The solver, which sees whole trees, may still cut it.
trial
    Following a tree that has a likely join to the neuron, but that the solver has left
    apart. While a tree runs out of the traced blocks, it may always have come from there. Only when
    it has been followed to all its ends, or to a soma of its own, can the solver tell.
settling
    Assembling all blocks so far into trees, as `gpurecon.assembly` does for any volume.
advancing
    Going on from some leads by the likely joins nearby, which is quick but only provisional.
"""
