"""Reviewing and correcting finished trees. Each edit takes a `Forest` and returns a new one.

`decisions` tells what a flip would do at a join, and `review` lists the doubtful ones.
`corrections` accepts, flips, cuts and joins. `branches` changes types, somas and roots, and deletes
and adds branches. `extension` finds a missed one along the brightest path.

SWC holds no probabilities, so `join_file` keeps them beside it. For a tracing without that file,
`rescoring` asks the join model, on the centrelines that `sections` makes of its trees.
"""
