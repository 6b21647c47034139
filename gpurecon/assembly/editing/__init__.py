"""Reviewing and correcting finished trees. Each edit takes a `Forest` and returns a new one.

`review` lists the doubtful decisions of a tracing. `corrections` accepts, flips, cuts and joins.
`extension` adds a neurite along the brightest path. A tracing from a file has no probabilities, so
`rescoring` asks the join model for them, on the centrelines that `sections` makes of its trees.
"""
