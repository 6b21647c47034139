"""Assembling more cable than can be scored at once.

Scores are nearly local, but the choice of roots is not. So:

1. `driver` cuts the volume into regions, and takes their centrelines from one of the `sources`.
2. `summary` scores a region together with a halo around it, and keeps what lies in its core. For
   the solver it keeps only the *key nodes*: the ends, and the sides of joins.
3. `merge` stitches the key nodes of all regions into one small graph, which is solved as usual.
4. `expand` puts the other nodes back between the key nodes, and prunes, a few trees at a time.
"""
