"""The loss, and the optimisers that lower it."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn
from torch.nn import functional

from .settings import TrainSettings

_NEAR_NEURITE = 0.05  # field values above this lie within about four voxels of a centreline
_WARM_UP_STEPS = 30
_MAX_GRADIENT_NORM = 0.3


def field_loss(logits: torch.Tensor, target: torch.Tensor, kind: str) -> torch.Tensor:
    """How far predicted fields are from their targets.

    Neurites fill so little of a block that the least plain L1 loss is often an all-zero field. So
    L1 weighs the voxels near neurites, together, as much as all the others. Cross-entropy has no
    such trap, and only counts them twice.
    """
    near = (target > _NEAR_NEURITE).float()
    if kind == "l1":
        error = (logits.sigmoid() - target).abs()
        return sum((error * part).sum() / part.sum().clamp(min=1) for part in (near, 1 - near)) / 2
    return functional.binary_cross_entropy_with_logits(logits, target, 1 + near)


class Optimiser:
    """Adam, or Muon for the convolutions' filters and Adam for the rest, on one schedule."""

    def __init__(self, network: nn.Module, settings: TrainSettings, rate: float) -> None:
        self.settings, self.rate = settings, rate
        self.weights = list(network.parameters())
        use_muon = settings.optimiser == "muon"
        self.filters = [w for w in self.weights if use_muon and w.shape[2:] == (3, 3, 3)]
        self.matrices = [_as_matrix(weights.data) for weights in self.filters]
        rest = [w for w in self.weights if not any(w is other for other in self.filters)]
        self.parts: list[torch.optim.Optimizer] = [torch.optim.Adam(rest, rate)]
        if use_muon:
            self.parts.append(
                torch.optim.Muon(
                    self.matrices, rate, weight_decay=0.05, adjust_lr_fn="match_rms_adamw"
                )
            )

    def rate_at(self, step: int) -> float:
        left = (self.settings.steps - step) / max(self.settings.decay_share * self.settings.steps, 1)
        return self.rate * min((step + 1) / _WARM_UP_STEPS, left, 1.0)

    def step(self, loss: torch.Tensor, step: int, scaler: torch.GradScaler) -> None:
        for weights in self.weights:
            weights.grad = None
        scaler.scale(loss).backward()
        for matrix, weights in zip(self.matrices, self.filters, strict=True):
            assert weights.grad is not None
            matrix.grad = _as_matrix(weights.grad)
        for part in self.parts:
            scaler.unscale_(part)
        nn.utils.clip_grad_norm_(self.weights, _MAX_GRADIENT_NORM)
        for part in self.parts:
            part.param_groups[0]["lr"] = self.rate_at(step)
            scaler.step(part)
        scaler.update()

    def state(self) -> list[dict[str, Any]]:
        return [part.state_dict() for part in self.parts]

    def restore(self, states: list[dict[str, Any]]) -> None:
        for part, state in zip(self.parts, states, strict=True):
            part.load_state_dict(state)


def _as_matrix(filters: torch.Tensor) -> torch.Tensor:
    """Channels-last filters as a matrix on the same memory: Muon takes matrices only."""
    return filters.permute(0, 2, 3, 4, 1).view(len(filters), -1)
