"""Teaching the join model with tracings that a user has corrected."""

from __future__ import annotations

import copy
import logging
from collections.abc import Sequence
from dataclasses import replace

import torch

from gpurecon.assembly.model.join_model import JoinModel
from gpurecon.io.atomic import PathLike
from gpurecon.structures.boxes import box_origin

from ..neurites.blocks import LabelledBlock
from ..neurites.tracings import TracingLabels
from .examples import Example
from .fitting import fit_join_model
from .recorder import record_samples

logger = logging.getLogger(__name__)

# Few and small, since what the user left alone is the model's own opinion, and holds it in place.
_STEPS = 200
_RATE = 3e-4


def taught_join_model(
    blocks: Sequence[LabelledBlock], checkpoint: PathLike, device: torch.device
) -> JoinModel | None:
    """Return a join model that is trained further on the corrected tracings, or None if none are.

    Only tracings that were corrected in gpurecon's napari panel or with its editing functions
    count, which their SWC header records. In others, strokes that were drawn apart may well be one
    neuron. ``checkpoint`` is the network that finds the blocks' centrelines.
    """
    recorded, start = [], None
    for block in blocks:
        labels = block.labels
        if isinstance(labels, TracingLabels) and labels.forest.provenance.get("corrections"):
            curves, frame = block.centrelines(checkpoint, device)
            start = frame.model
            truth = replace(
                labels.forest, points=labels.forest.points - box_origin(block.traced_box)
            )
            is_partial = len(labels.untraced) > 0
            if samples := record_samples(Example(curves, frame, truth), start, is_partial):
                recorded.append(samples)
    if not recorded or start is None:
        return None
    logger.info("teaching the join model; corrected tracings: %d", len(recorded))
    return fit_join_model(recorded, _STEPS, start=copy.deepcopy(start).cpu(), rate=_RATE)
