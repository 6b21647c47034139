"""Giving each node of a finished tree its SWC type: axon, basal or apical dendrite."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpurecon.assembly.types.features import Features
from gpurecon.assembly.types.model import Classifier, TypeModel, shipped_type_model
from gpurecon.assembly.types.outline import outline_of
from gpurecon.assembly.types.smoothing import choose_sections
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import APICAL_TYPE, AXON_TYPE, DENDRITE_TYPE, SOMA_TYPE

_AXON_THRESHOLD = 0.4  # fitted on real neurons, where 0.37 to 0.43 do alike; see the model's card


def with_types(forest: Forest, anisotropy: float = 1.0, model: TypeModel | None = None) -> Forest:
    """Type all nodes but the somas, which must be roots. The forest is in working voxels.

    A loose piece is judged with the cells around it, so give all trees of an image at once.
    A dendrite that is not likely to be apical gets type 3.
    """
    if not len(forest):
        return forest
    model = model or shipped_type_model()
    outline, row = outline_of(forest, anisotropy)
    types = np.where(answers(outline, model.axon, _AXON_THRESHOLD), AXON_TYPE, DENDRITE_TYPE)

    # Without the axon, a stem's size is that of its dendrite, even if the axon leaves it.
    rest = np.flatnonzero(types != AXON_TYPE)
    if len(rest):
        types[rest[answers(outline.select(rest), model.apical)]] = APICAL_TYPE
    return replace(forest, types=np.where(forest.types == SOMA_TYPE, SOMA_TYPE, types[row]))


def answers(outline: Forest, classifier: Classifier, threshold: float = 0.5) -> np.ndarray:
    """Return the (n,) mask of an outline's nodes for which the classifier's answer is yes."""
    return choose_sections(outline, classifier.probabilities(Features.of(outline)) - threshold)
