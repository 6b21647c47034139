"""Teaching the join model with tracings that a user has corrected."""

from __future__ import annotations

import copy
import logging
from collections.abc import Sequence
from dataclasses import replace

import torch

from gpurecon.assembly.model import JoinModel
from gpurecon.io.atomic import PathLike
from gpurecon.structures.boxes import box_origin

from ..neurites.blocks import LabelledBlock
from ..neurites.tracings import TracingLabels
from .examples import Example
from .fitting import fit_join_model
from .questions import Questions

logger = logging.getLogger(__name__)

# Few and small, since what the user left alone is the model's own opinion, and holds it in place.
_STEPS, _RATE = 200, 3e-4


def taught_join_model(
    blocks: Sequence[LabelledBlock], checkpoint: PathLike, device: torch.device
) -> JoinModel | None:
    """None without corrections. In other tracings, separate strokes may well be one neuron."""
    asked, start = [], None
    for block in blocks:
        labels = block.labels
        if isinstance(labels, TracingLabels) and labels.forest.provenance.get("corrections"):
            curves, frame = block.centrelines(checkpoint, device)
            points = labels.forest.points - box_origin(block.traced_box)
            truth, start = replace(labels.forest, points=points), frame.model
            is_partial = len(labels.untraced) > 0
            asked.append(Questions.about(Example(curves, frame, truth), start, is_partial))
    asked = [each for each in asked if each.joins and each.nodes]
    if not asked or start is None:
        return None
    logger.info("teaching the join model with %d corrected tracings", len(asked))
    return fit_join_model(asked, _STEPS, start=copy.deepcopy(start).cpu(), rate=_RATE)
