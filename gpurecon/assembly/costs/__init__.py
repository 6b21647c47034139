"""What LAPJV and MIFT are charged for each choice.

`scores` is the way in: it fills a `JoinGraph`'s scores from the join model (`learned`) or from
PointTree's equations (`paper`). `trees` gives MIFT's costs, from the tree model.
"""
