"""The optimisers, and their schedule."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn

from .settings import TrainSettings

_WARM_UP_STEPS = 30  # while the momenta settle
_MAX_GRADIENT_NORM = 0.3  # so that one odd patch cannot throw the weights
_MOMENTUM = 0.95  # Muon's (Jordan et al. 2024)
_WEIGHT_DECAY = 0.05  # keeps the filters from growing, as no layer normalises


class Muon(torch.optim.Optimizer):
    """Momentum whose step for each layer is made orthogonal (Jordan et al. 2024).

    torch's own works in bfloat16, which on most CPUs takes a third as long as the gradient itself.
    """

    def __init__(self, filters: list[nn.Parameter], rate: float) -> None:
        super().__init__(filters, {"lr": rate})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for weights in group["params"]:
            momentum = self.state[weights].setdefault("momentum", torch.zeros_like(weights))
            momentum.lerp_(weights.grad, 1 - _MOMENTUM)
            step = weights.grad.lerp(momentum, _MOMENTUM).flatten(1)
            step = step / step.norm().clamp(min=1e-12)
            for _ in range(5):  # Newton–Schulz: pushes every singular value towards 1
                gram = step @ step.T
                step = 3.4445 * step + (2.0315 * gram @ gram - 4.775 * gram) @ step
            size = 0.2 * max(step.shape) ** 0.5  # about that of an Adam step
            weights.mul_(1 - group["lr"] * _WEIGHT_DECAY)
            weights.sub_(step.reshape(weights.shape), alpha=group["lr"] * size)


class Optimiser:
    """Adam, or Muon for the convolutions' filters and Adam for the rest, on one schedule."""

    def __init__(self, network: nn.Module, settings: TrainSettings, rate: float) -> None:
        self.settings, self.rate = settings, rate
        self.weights = list(network.parameters())
        use_muon = settings.optimiser == "muon"
        filters = [w for w in self.weights if use_muon and set(w.shape[2:]) == {3}]
        rest = [w for w in self.weights if not any(w is other for other in filters)]
        self.parts: list[torch.optim.Optimizer] = [torch.optim.Adam(rest, rate)]
        if use_muon:
            self.parts.append(Muon(filters, rate))

    def rate_at(self, step: int) -> float:
        steps = self.settings.steps
        left = (steps - step) / max(self.settings.decay_share * steps, 1)
        return self.rate * min((step + 1) / _WARM_UP_STEPS, left, 1.0)

    def step(self, loss: torch.Tensor, step: int, scaler: torch.GradScaler) -> None:
        for weights in self.weights:
            weights.grad = None
        scaler.scale(loss).backward()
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
