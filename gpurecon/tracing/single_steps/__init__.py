"""The assembly's steps one at a time, for centrelines of your own.

Each function sets up the frame and the node features, calls the same proposing, scoring or solving
code as `assemble_trees`, and applies its decisions at once. `centrelines` has those that give
`Curves`, and `trees` those that lead to a `Forest`.

Calling them all in turn comes close to `assemble_trees`, but is not the same: that keeps every link
open to doubt until the roots are chosen.
"""
