"""Training the 2D network that traces planes and cultures.

``task`` adapts the outputs of the network for stacks, and ``recipe`` draws generated patches with
their targets, for which ``cell_bodies`` outlines the somas. A user's labelled planes go through
``neurites/labelled``, as stacks do.
"""
