"""Changing a few examples as users do, so that the models meet those inputs too."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpurecon.fields.given_points import with_given_points
from gpurecon.io.points import Markers
from gpurecon.scenes.draws import chance
from gpurecon.structures.curves import Curves

from .examples import Example

_BARE_SHARE = 0.08
_SEEDED_SHARE = 0.2
_SHORTEST_SEEDED_VOX = 10


def as_users_may_give_it(example: Example, rng: np.random.Generator) -> Example:
    """Take from a few examples what a bare field, or a call of one stage, would not have."""
    curves, frame = example.curves, example.frame
    if chance(rng, _BARE_SHARE):
        curves = curves.without_cues()
        if chance(rng, 0.5):
            curves = curves.with_values(contrast=1.0)
        frame = replace(frame, trails=Curves.join([]), noise=0.0)
    # What hangs together only beyond a face is two trees to whoever sees the image.
    truth = example.truth.select(frame.to_faces(example.truth.points) > -1)
    return Example(curves, frame, truth)


def perhaps_with_seeds(example: Example, rng: np.random.Generator) -> Example:
    """Give a few examples a seed at the root of each true tree, or of only some."""
    truth, frame = example.truth, example.frame
    if not chance(rng, _SEEDED_SHARE) or not len(truth) or not len(example.curves):
        return example
    roots = truth.roots[
        truth.tree_lengths()[truth.tree_labels()[truth.roots]] > _SHORTEST_SEEDED_VOX
    ]
    if chance(rng, 0.5):
        roots = roots[rng.random(len(roots)) < rng.random()]
    if not len(roots):
        return example
    seeds = Markers(truth.points[roots], 1 + np.arange(len(roots)))
    somas = with_given_points(frame.somas, example.curves, None, seeds)
    return replace(example, frame=replace(frame, somas=somas))
