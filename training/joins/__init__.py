"""Training the join model and the tree model (`gpurecon.assembly.model`).

The *assembly* makes trees of the unbranched centrelines that the tracer finds. A *join* is a
possible connection between two of them, and the join model scores it.

In go `examples`: centrelines as the tracer finds them, each with its true tracing. `recorder` runs
the real assembly on an example and records the model's inputs for every join and for a sample of
the nodes, with the right answer from `labels`. `fitting` trains on those samples, and out comes a
`JoinModel`.

The tree model gives the costs of roots and splits. `tree_fitting` trains it on what the join model
makes of the same examples, with the right answers from `flow_labels`.

`recipe` does all this to make the shipped models; read it first. Its examples are generated scenes,
`overlays` of sparse stacks and `long_range` neurons, some changed by `variants`. `corrections`
adapts a join model to a user's corrected tracings.

Terms
-----
side, arm, flank, stem
    A join has two sides. A side's arms are the cable that leaves it, one way and the other. A flank
    is a side in the middle of a centreline, and a stem is a join to a soma.
direct, same, inlet
    The model's outputs for a join: that its sides are connected right there, that they are of one
    neuron, and which arm leads to the root.
neurite, shared, root
    Its outputs for a node: that it is no debris, that two neurites run there as one, and that a
    tree starts there.
site
    An end, soma or stretch of flank. The model passes messages between joins that share one.
frame
    The volume around the centrelines: its shape, somas and anisotropy (``depth``; a scene's
    ``flatness`` is its inverse), and the *trails*, which are faint ridges beyond the ends. *Cues*
    are the image network's outputs at each node.
"""
