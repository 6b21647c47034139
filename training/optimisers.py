"""The optimisers, and the schedule of their learning rate."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn

from .settings import TrainSettings

_WARM_UP_STEPS = 30  # the rate rises over these, while the momenta build up
_MAX_GRADIENT_NORM = 0.3  # limits the effect of one unusual patch
_WEIGHT_DECAY = 0.05  # keeps the filters from growing, as no layer normalises
# Muon's constants (Jordan et al. 2024).
_MOMENTUM = 0.95
_NEWTON_SCHULZ_COEFFICIENTS = (3.4445, -4.775, 2.0315)
_NEWTON_SCHULZ_ITERATIONS = 5
_UPDATE_RMS = 0.2  # about that of Adam's updates, so that one rate suits both optimisers


class Muon(torch.optim.Optimizer):
    """Nesterov momentum, with each layer's update made orthogonal (Jordan et al. 2024).

    torch's own Muon works in bfloat16. On most CPUs its step then takes a third as long as the
    gradient itself, so this one works in the weights' precision.
    """

    def __init__(self, filters: list[nn.Parameter], rate: float) -> None:
        super().__init__(filters, {"lr": rate})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for weights in group["params"]:
            if weights.grad is None:  # a user's module may have layers that it does not call
                continue
            momentum = self.state[weights].setdefault("momentum", torch.zeros_like(weights))
            momentum.lerp_(weights.grad, 1 - _MOMENTUM)
            nesterov = weights.grad.lerp(momentum, _MOMENTUM)
            update = _orthogonalise(nesterov.flatten(1))  # (output maps, inputs of a filter)
            # The entries of an orthogonal m × n matrix have an RMS of 1 / sqrt(max(m, n)).
            scale = _UPDATE_RMS * max(update.shape) ** 0.5
            weights.mul_(1 - group["lr"] * _WEIGHT_DECAY)
            weights.sub_(update.reshape(weights.shape), alpha=group["lr"] * scale)


def _orthogonalise(matrix: torch.Tensor) -> torch.Tensor:
    """Push every singular value of a matrix towards 1, by Newton–Schulz iteration."""
    linear, cubic, quintic = _NEWTON_SCHULZ_COEFFICIENTS
    matrix = matrix / matrix.norm().clamp(min=1e-12)
    for _ in range(_NEWTON_SCHULZ_ITERATIONS):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (quintic * gram @ gram + cubic * gram) @ matrix
    return matrix


class Optimiser:
    """Adam for all weights, or Muon for the 3-wide filters and Adam for the rest.

    Both follow the schedule of `rate_at`, which peaks at ``peak_rate``.
    """

    def __init__(self, network: nn.Module, settings: TrainSettings, peak_rate: float) -> None:
        self.settings = settings
        self.peak_rate = peak_rate
        self.weights = [weights for weights in network.parameters() if weights.requires_grad]
        uses_muon = settings.optimiser == "muon"
        for_adam: list[nn.Parameter] = []
        for_muon: list[nn.Parameter] = []
        for weights in self.weights:
            is_filter = set(weights.shape[2:]) == {3}  # (out, in, 3, 3) or (out, in, 3, 3, 3)
            (for_muon if uses_muon and is_filter else for_adam).append(weights)
        self.optimisers: list[torch.optim.Optimizer] = []
        if for_adam:
            self.optimisers.append(torch.optim.Adam(for_adam, peak_rate))
        if for_muon:
            self.optimisers.append(Muon(for_muon, peak_rate))

    def rate_at(self, step: int) -> float:
        """Return the rate of a step. It rises linearly, stays level, and falls linearly to 0."""
        decay_steps = max(self.settings.decay_share * self.settings.steps, 1)
        warm_up = (step + 1) / _WARM_UP_STEPS
        decay = (self.settings.steps - step) / decay_steps
        return self.peak_rate * min(warm_up, decay, 1.0)

    def step(self, loss: torch.Tensor, step: int, scaler: torch.GradScaler) -> None:
        """Backpropagate the loss, clip the gradients and update the weights.

        The ``scaler`` keeps float16 gradients from underflowing, and is idle in other precisions.
        """
        for weights in self.weights:
            weights.grad = None
        scaler.scale(loss).backward()
        for optimiser in self.optimisers:
            scaler.unscale_(optimiser)
        nn.utils.clip_grad_norm_(self.weights, _MAX_GRADIENT_NORM)
        for optimiser in self.optimisers:
            optimiser.param_groups[0]["lr"] = self.rate_at(step)
            scaler.step(optimiser)
        scaler.update()

    def state(self) -> list[dict[str, Any]]:
        """Return the momenta and step counts, for `restore`."""
        return [optimiser.state_dict() for optimiser in self.optimisers]

    def restore(self, states: list[dict[str, Any]]) -> None:
        for optimiser, state in zip(self.optimisers, states, strict=True):
            optimiser.load_state_dict(state)
