"""The learned models.

`join_model` loads, saves and runs the join model, and `layers` is its architecture. `tree_model`
is the tree model. Their inputs come from `assembly.features`, and `training.joins` trains them.
"""
