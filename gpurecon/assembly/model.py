"""The join model, which judges the nodes of centrelines and the joins between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import nn

from gpurecon.assembly.candidates import Candidates
from gpurecon.assembly.features import join_features, node_features
from gpurecon.assembly.layers import JoinLayers
from gpurecon.assembly.survey import Survey
from gpurecon.errors import InputError, first_line
from gpurecon.io.atomic import PathLike
from gpurecon.network.checkpoint import checkpoint_summary, read_tensors, write_tensors
from gpurecon.runtime.devices import float_tensor, halving_on_oom, on_cpu_if_full
from gpurecon.runtime.shipped import shipped_model

FORMAT, FORMAT_VERSION = "gpurecon join model", 1
_ROWS_AT_ONCE = 4096  # keeps the features in the processor's cache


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


class JoinModel(nn.Module):
    """Judges nodes and candidates on its own device, by the mean logits of its members.

    Members that were trained apart agree on generated images, and err in different real places.
    """

    def __init__(self, members: Sequence[JoinLayers]) -> None:
        super().__init__()
        self.members: Any = nn.ModuleList(members)

    @torch.no_grad()
    def judge_nodes(self, survey: Survey) -> np.ndarray:
        """(n, 3) probabilities, in the order of `JoinLayers.node_logits`."""
        rows = np.arange(len(survey.places))
        logits = self._in_chunks(
            JoinLayers.node_logits, lambda at: node_features(survey, rows[at]), rows
        )
        return torch.stack(logits).mean(0).sigmoid().cpu().numpy()

    @torch.no_grad()
    def judge_joins(self, survey: Survey, candidates: Candidates) -> JoinOdds:
        logits = np.zeros((0, 7))
        if len(candidates):
            states = self._in_chunks(
                JoinLayers.embed, lambda at: join_features(survey, candidates[at]), candidates
            )
            sites = torch.from_numpy(candidates.sites()).to(states[0].device)
            each = [m.join_logits(own, sites) for m, own in zip(self.members, states, strict=True)]
            logits = torch.stack(each).mean(0).cpu().numpy().astype(np.float64)
        return JoinOdds(logits[:, 0], logits[:, 1], logits[:, 2:])

    def _in_chunks(self, layers: Any, features: Any, items: Any) -> list[torch.Tensor]:
        """What each member's ``layers`` make of the features, which are worked out once."""

        def run(size: int) -> list[torch.Tensor]:
            chunks = (slice(start, start + size) for start in range(0, len(items), size))
            device = self.members[0].node_scale.mean.device
            inputs = (float_tensor(features(at), device) for at in chunks)
            outputs = [[layers(member, chunk) for member in self.members] for chunk in inputs]
            return [torch.cat(own) for own in zip(*outputs, strict=True)]

        return halving_on_oom(run, _ROWS_AT_ONCE)

    def content(self) -> dict[str, Any]:
        weights = [{k: v.half().cpu() for k, v in m.state_dict().items()} for m in self.members]
        return {"inputs": list(self.members[0].inputs), "weights": weights}

    def save(self, path: PathLike) -> None:
        write_tensors(path, FORMAT, FORMAT_VERSION, **self.content())

    @classmethod
    def load(cls, path: PathLike) -> JoinModel:
        return cls.of(read_tensors(path, FORMAT, FORMAT_VERSION), path)

    @classmethod
    def of(cls, content: dict[str, Any], path: PathLike) -> JoinModel:
        try:
            with torch.device("meta"):
                model = cls([JoinLayers(*content["inputs"]) for _ in content["weights"]])
            for member, weights in zip(model.members, content["weights"], strict=True):
                member.load_state_dict(weights, assign=True)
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
        return on_cpu_if_full(lambda place: JoinModel.of(own, checkpoint).to(place), device)
    return on_cpu_if_full(lambda place: shipped_join_model(place, is_plane), device)
