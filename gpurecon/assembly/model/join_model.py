"""The join model, which judges the nodes of centrelines and the joins between them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from gpurecon.assembly.features.join_inputs import join_inputs, site_labels
from gpurecon.assembly.features.node_inputs import node_inputs
from gpurecon.assembly.features.nodes import NodeFeatures
from gpurecon.assembly.join_graph import JoinGraph
from gpurecon.assembly.model.layers import DIRECT, INLETS, SAME, JoinLayers
from gpurecon.errors import InputError, first_line
from gpurecon.io.atomic import PathLike
from gpurecon.network.checkpoint import checkpoint_summary, read_tensors, write_tensors
from gpurecon.runtime.compiled import on_threads
from gpurecon.runtime.devices import float_tensor, halving_on_oom, on_cpu_if_full
from gpurecon.runtime.shipped import shipped_model

FORMAT = "gpurecon join model"
FORMAT_VERSION = 1
_ROWS_AT_ONCE = 4096  # keeps the inputs in the processor's cache


class NodeProbabilities(NamedTuple):
    """Three (n,) probabilities for the nodes of some centrelines.

    Attributes
    ----------
    neurite
        That the node lies on a neurite, and is no debris, spine or second tracing of one.
    shared
        That two neurites run there as one centreline.
    root
        Supposing that it is an end that is joined to nothing: that it is a root, and not a tip.
    """

    neurite: np.ndarray
    shared: np.ndarray
    root: np.ndarray


class JoinModel(nn.Module):
    """An ensemble of `JoinLayers`, whose logits are averaged. It runs on its own device.

    Members that were trained apart agree on generated images, and err in different real places.
    """

    def __init__(self, members: Sequence[JoinLayers]) -> None:
        super().__init__()
        self.members: Any = nn.ModuleList(members)

    @torch.no_grad()
    def predict_nodes(self, features: NodeFeatures) -> NodeProbabilities:
        """Judge every node."""
        nodes = np.arange(len(features.positions))
        logits = self._run_in_chunks(
            JoinLayers.node_logits, lambda chunk: node_inputs(features, nodes[chunk]), len(nodes)
        )
        return NodeProbabilities(*torch.stack(logits).mean(0).sigmoid().cpu().numpy().T)

    @torch.no_grad()
    def predict_joins(self, features: NodeFeatures, joins: JoinGraph) -> JoinGraph:
        """Return the joins with ``direct_log_odds``, ``same_log_odds`` and ``inlet_logits``."""
        if not len(joins):
            return joins
        states = self._run_in_chunks(
            JoinLayers.embed, lambda chunk: join_inputs(features, joins[chunk]), len(joins)
        )
        sites = torch.from_numpy(site_labels(joins)).to(states[0].device)
        of_members = [
            member.join_logits(its_states, sites)
            for member, its_states in zip(self.members, states, strict=True)
        ]
        logits = torch.stack(of_members).mean(0).cpu().numpy().astype(np.float64)
        return replace(
            joins,
            direct_log_odds=logits[:, DIRECT],
            same_log_odds=logits[:, SAME],
            inlet_logits=logits[:, INLETS],
        )

    def _run_in_chunks(
        self,
        method: Callable[[JoinLayers, torch.Tensor], torch.Tensor],
        inputs_of: Callable[[slice], np.ndarray],
        count: int,
    ) -> list[torch.Tensor]:
        """Return each member's output of ``method`` for ``count`` rows. They share the inputs."""
        device = self.members[0].node_scale.mean.device

        def run(chunk_size: int) -> list[torch.Tensor]:
            outputs: list[list[torch.Tensor]] = [[] for _ in self.members]
            chunks = [slice(start, start + chunk_size) for start in range(0, count, chunk_size)]
            for on_host in _gathered(inputs_of, chunks):
                inputs = float_tensor(on_host, device)
                for member, its_outputs in zip(self.members, outputs, strict=True):
                    its_outputs.append(method(member, inputs))
            return [torch.cat(its_outputs) for its_outputs in outputs]

        return halving_on_oom(run, _ROWS_AT_ONCE)

    def content(self) -> dict[str, Any]:
        """Return what is stored: the numbers of inputs, and the weights in half precision."""
        weights = [{k: v.half().cpu() for k, v in m.state_dict().items()} for m in self.members]
        return {"inputs": list(self.members[0].inputs), "weights": weights}

    def save(self, path: PathLike) -> None:
        write_tensors(path, FORMAT, FORMAT_VERSION, **self.content())

    @classmethod
    def load(cls, path: PathLike) -> JoinModel:
        return cls.from_content(read_tensors(path, FORMAT, FORMAT_VERSION), path)

    @classmethod
    def from_content(cls, content: dict[str, Any], path: PathLike) -> JoinModel:
        """Undo `content`. ``path`` is only named if the content is damaged."""
        try:
            with torch.device("meta"):
                model = cls([JoinLayers(*content["inputs"]) for _ in content["weights"]])
            for member, weights in zip(model.members, content["weights"], strict=True):
                member.load_state_dict(weights, assign=True)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{path}: damaged join model ({first_line(error)})") from error
        return model.float().eval()


def _gathered(
    inputs_of: Callable[[slice], np.ndarray], chunks: list[slice]
) -> Iterator[np.ndarray]:
    """Yield the inputs of each chunk in order. They are computed a few at a time, on threads."""
    # The first goes alone, as it fills the caches that all chunks share.
    yield from map(inputs_of, chunks[:1])
    at_once = 2 * torch.get_num_threads()
    for start in range(1, len(chunks), at_once):
        yield from on_threads(inputs_of, chunks[start : start + at_once])


@lru_cache(maxsize=4)
def shipped_join_model(device: torch.device | str = "cpu", is_plane: bool = False) -> JoinModel:
    """Load the shipped model. Planes have their own, as every overlap is a contact there."""
    return JoinModel.load(shipped_model("plane_joins.pt" if is_plane else "joins.pt")).to(device)


def join_model_for(checkpoint: PathLike | None, device: torch.device, is_plane: bool) -> JoinModel:
    """Load the join model that was trained along with a user's network, or else the shipped one."""
    content = checkpoint_summary(checkpoint)["extras"].get("joins") if checkpoint else None
    if checkpoint and content:
        return on_cpu_if_full(JoinModel.from_content(content, checkpoint).to, device)
    return on_cpu_if_full(lambda place: shipped_join_model(place, is_plane), device)
