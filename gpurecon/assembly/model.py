"""The join model: two small networks, one for the nodes of centrelines and one for joins."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import nn

from gpurecon.assembly.candidates import Candidates
from gpurecon.assembly.features import join_features, node_features
from gpurecon.assembly.survey import Survey
from gpurecon.errors import InputError, first_line
from gpurecon.io.atomic import PathLike
from gpurecon.network.checkpoint import checkpoint_summary, read_tensors, write_tensors
from gpurecon.runtime.devices import float_tensor, halving_on_oom
from gpurecon.runtime.shipped import shipped_model

FORMAT, FORMAT_VERSION = "gpurecon join model", 1
_ROWS_AT_ONCE = 4096  # keeps the features in the processor's cache
_WIDTH, _MESSAGE, _ROUNDS = 80, 24, 2
_FARTHEST_DEVIATIONS = 6  # an input further from what training saw counts as this far


@dataclass(frozen=True)
class JoinOdds:
    """Log-odds for m candidates.

    Attributes
    ----------
    direct, same : (m,)
        That the two sides are joined right there, and that they are of one neuron at all.
    inlets : (m, 5)
        If they are joined, which arm leads to the root: each side's main and other arm, or none.
    """

    direct: np.ndarray
    same: np.ndarray
    inlets: np.ndarray


class _Standardised(nn.Module):
    mean: torch.Tensor
    deviation: torch.Tensor

    def __init__(self, count: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(count))
        self.register_buffer("deviation", torch.ones(count))

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        limit = _FARTHEST_DEVIATIONS
        return ((features - self.mean) / self.deviation).clamp(-limit, limit)


def _layers(*widths: int) -> nn.Sequential:
    pairs = pairwise(widths)
    return nn.Sequential(*[layer for pair in pairs for layer in (nn.Linear(*pair), nn.SiLU())][:-1])


class JoinModel(nn.Module):
    """Judges nodes and candidates on its own device.

    Each side of a candidate hears the strongest of the others at its site. After two rounds, one
    way through a crossing knows how well the remaining two arms fit.
    """

    def __init__(self, node_inputs: int, join_inputs: int) -> None:
        super().__init__()
        self.inputs = node_inputs, join_inputs
        self.node_scale, self.join_scale = _Standardised(node_inputs), _Standardised(join_inputs)
        self.node_layers = _layers(node_inputs, 64, 32, 3)
        self.side = _layers(join_inputs, 96)
        self.pair = _layers(2 * 96, 128, _WIDTH)
        self.messages = nn.ModuleList(_layers(_WIDTH, _MESSAGE) for _ in range(_ROUNDS))
        self.updates = nn.ModuleList(
            _layers(2 * (_WIDTH + _MESSAGE), _WIDTH, _WIDTH) for _ in range(_ROUNDS)
        )
        self.head = _layers(_WIDTH, 32, 5)

    def node_logits(self, features: torch.Tensor) -> torch.Tensor:
        """(n, 3) that a node is on a neurite and no double, and that two neurites share it.

        The third is for an end that is joined to nothing: that it is a root, and no tip.
        """
        return self.node_layers(self.node_scale(features))

    def embed(self, features: torch.Tensor) -> torch.Tensor:
        return self.pair(_with_other_side(nn.functional.silu(self.side(self.join_scale(features)))))

    def join_logits(self, states: torch.Tensor, sites: torch.Tensor) -> torch.Tensor:
        """(m, 7) in the order of `JoinOdds`, from what `embed` gave."""
        for message, update in zip(self.messages, self.updates, strict=True):
            heard = _strongest_other(message(states).flatten(0, 1), sites.flatten())
            states = states + update(
                _with_other_side(torch.cat([states, heard.view(-1, 2, _MESSAGE)], -1))
            )
        sides = self.head(states)
        return torch.cat(
            [sides[..., :2].sum(1), sides[..., 2:4].flatten(1), sides[..., 4:].sum(1)], 1
        )

    @torch.no_grad()
    def judge_nodes(self, survey: Survey) -> np.ndarray:
        """(n, 3) probabilities, in the order of `node_logits`."""
        rows = np.arange(len(survey.places))
        logits = self._in_chunks(self.node_logits, lambda at: node_features(survey, rows[at]), rows)
        return logits.sigmoid().cpu().numpy()

    @torch.no_grad()
    def judge_joins(self, survey: Survey, candidates: Candidates) -> JoinOdds:
        logits = np.zeros((0, 7))
        if len(candidates):
            states = self._in_chunks(
                self.embed, lambda at: join_features(survey, candidates[at]), candidates
            )
            sites = torch.from_numpy(candidates.sites()).to(states.device)
            logits = self.join_logits(states, sites).cpu().numpy().astype(np.float64)
        return JoinOdds(logits[:, 0], logits[:, 1], logits[:, 2:])

    def _in_chunks(self, layers: Any, features: Any, items: Any) -> torch.Tensor:
        def run(size: int) -> torch.Tensor:
            chunks = (slice(start, start + size) for start in range(0, len(items), size))
            device = self.node_scale.mean.device
            return torch.cat([layers(float_tensor(features(at), device)) for at in chunks])

        return halving_on_oom(run, _ROWS_AT_ONCE)

    def content(self) -> dict[str, Any]:
        weights = {name: values.half().cpu() for name, values in self.state_dict().items()}
        return {"inputs": list(self.inputs), "weights": weights}

    def save(self, path: PathLike) -> None:
        write_tensors(path, FORMAT, FORMAT_VERSION, **self.content())

    @classmethod
    def load(cls, path: PathLike) -> JoinModel:
        return cls.of(read_tensors(path, FORMAT, FORMAT_VERSION), path)

    @classmethod
    def of(cls, content: dict[str, Any], path: PathLike) -> JoinModel:
        try:
            with torch.device("meta"):
                model = cls(*content["inputs"])
            model.load_state_dict(content["weights"], assign=True)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{path}: damaged join model ({first_line(error)})") from error
        return model.float().eval()


@lru_cache(maxsize=4)
def shipped_join_model(device: torch.device | str = "cpu", is_plane: bool = False) -> JoinModel:
    """In a plane every overlap is a contact, so planes have a model of their own."""
    return JoinModel.load(shipped_model("plane_joins.pt" if is_plane else "joins.pt")).to(device)


def join_model_for(checkpoint: PathLike | None, device: torch.device, is_plane: bool) -> JoinModel:
    """The one that a user's corrections taught along with a network, or else the shipped one."""
    if checkpoint and (own := checkpoint_summary(checkpoint)["extras"].get("joins")):
        return JoinModel.of(own, checkpoint).to(device)
    return shipped_join_model(device, is_plane)


def _with_other_side(sides: torch.Tensor) -> torch.Tensor:
    return torch.cat([sides, sides.flip(1)], -1)


def _strongest_other(messages: torch.Tensor, sites: torch.Tensor) -> torch.Tensor:
    """For each row, the greatest message of the other rows of its site, and at least 0.

    A maximum, unlike a sum, does not depend on the order in which a device works.
    """
    index = sites[:, None].expand_as(messages)

    def greatest(values: torch.Tensor) -> torch.Tensor:
        return (
            torch.zeros_like(values).scatter_reduce(0, index, values, "amax").index_select(0, sites)
        )

    top = greatest(messages)
    is_top = messages == top
    return torch.where(is_top, greatest(messages.masked_fill(is_top, 0)), top)
