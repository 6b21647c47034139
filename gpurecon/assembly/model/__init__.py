"""The learned join model. `join_model` loads, saves and runs it, and `layers` is its architecture.

Its inputs come from `assembly.features`, and `training.joins` trains it.
"""
