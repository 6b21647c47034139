"""The plan for a user's own network, and the field of one tile by that plan.

Nothing is known of such a network but what it returns. So it is first run on the *probe*, a small
generated tile in the image's own grey levels. That shows a wrong shape before any work is done,
tells logits from a field, and lets a resumed run notice that a function has changed.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from gpurecon.errors import SettingsError
from gpurecon.imaging.intensity import SAMPLE_SIDE, SAMPLES, Levels
from gpurecon.imaging.missing import filled, find_missing
from gpurecon.imaging.tiling import sample_blocks
from gpurecon.network.custom import (
    CustomNetwork,
    Function,
    checked_call,
    copied,
    errors_explained,
    evaluating,
    on_device,
)
from gpurecon.network.unet import FieldNetwork, Normalisation
from gpurecon.runtime.devices import float_tensor

logger = logging.getLogger(__name__)

_MARGIN_VOX = {3: 32, 2: 64}  # by the number of axes, as for the shipped networks
_TILE_VOX = {3: 128, 2: 512}  # half of theirs, as most networks hold more maps for each voxel
_PERCENTILES = (1.0, 99.8)  # as StarDist normalises
_OVERSHOOT = 0.5  # a field without a sigmoid may lie this far outside 0 to 1, and is clamped
_PROBE_SHAPE = (32, 32, 64)
_PROBE_CONTRASTS = (0.125, 0.25, 0.5, 1.0)  # of its four neurites, as shares of the signal
_PROBE_SIGMA_VOX = 1.25  # the width of a thin neurite in working voxels
_RESPONSE_TOLERANCE = 2e-3  # relative; two roundings of a GPU's 10-bit mantissas


@dataclass(frozen=True, eq=False)
class CustomPlan:
    """A user's network, with all that is fixed for a whole image. Make it with `measure`.

    Attributes
    ----------
    network, identity
        The network with its options, and its `CustomNetwork.record`.
    levels, dims
        The working image's grey levels, and its number of axes: 2 for a plane, and 3 for a stack.
    our_outputs
        The names of its outputs if it is from `load_network` and has no options; else none. Such a
        network runs as its checkpoint does: sparsely, and with its maps of somas and radii.
    offset, spread
        The grey value that becomes 0, and the contrast that becomes 1, for the normalisations
        "zscore", "percentiles" and "none".
    logits
        Whether the network's output needs a sigmoid.
    response
        A few statistics of its field for the probe.
    sent
        In a plan for workers, the `SentNetwork` that takes the place of the network's function.
    """

    network: CustomNetwork
    identity: dict[str, Any]
    levels: Levels
    dims: int
    our_outputs: tuple[str, ...]
    offset: float = 0.0
    spread: float = 1.0
    logits: bool = False
    response: tuple[float, ...] = ()
    sent: Any = None
    _placed: dict[torch.device, Function] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def measure(
        cls, network: CustomNetwork, working: Any, levels: Levels, device: torch.device
    ) -> CustomPlan:
        """Measure the normalisation on a (z, y, x) working image, and try the network."""
        dims = 2 if working.shape[0] == 1 else 3
        offset, spread = _offset_and_spread(working, network.normalisation)
        plan = cls(network, network.record(), levels, dims, _our_outputs(network), offset, spread)
        output = plan._output(plan._probe(), device)
        plan = replace(plan, logits=_gives_logits(network, output))
        return replace(plan, response=_response(plan._as_field(output)))

    def record(self) -> dict[str, Any]:
        """Return the plan as plain values, for a work folder and an SWC header."""
        measured = {"offset": self.offset, "spread": self.spread, "response": list(self.response)}
        return {**self.identity, "logits": self.logits, **measured}

    @classmethod
    def from_record(
        cls, record: dict[str, Any], network: CustomNetwork, levels: Levels, dims: int
    ) -> CustomPlan:
        """Undo `record`. `responds_alike` tells whether ``network`` is the recorded one."""
        logits = bool(record["logits"]) if network.logits is None else network.logits
        offset, spread = float(record["offset"]), float(record["spread"])
        response = tuple(map(float, record["response"]))
        identity, outputs = network.record(), _our_outputs(network)
        return cls(network, identity, levels, dims, outputs, offset, spread, logits, response)

    def responds_alike(self, device: torch.device) -> bool:
        """Return whether the network still gives the recorded `response`, up to rounding."""
        now = _response(self.tile_field(self._probe(), device))
        is_comparable = len(now) == len(self.response)
        return is_comparable and np.allclose(now, self.response, _RESPONSE_TOLERANCE, 1e-6)

    @contextmanager
    def for_workers(self, client: Any) -> Iterator[CustomPlan]:
        """Send the network to a client's workers, and yield a plan that only refers to it."""
        from gpurecon.network.sending import sent_to_workers  # which imports Dask

        with sent_to_workers(self.network.function, client) as sent:
            yield replace(self, network=replace(self.network, function=_left_behind), sent=sent)

    @property
    def margin(self) -> int:
        """The voxels around a tile that the network sees, as a multiple of its stride."""
        margin, multiple = self.network.margin, self.network.multiple
        least = _MARGIN_VOX[self.dims] if margin is None else margin
        return multiple * math.ceil(least / multiple)

    @property
    def tile(self) -> int:
        """The side of a tile's core."""
        return self.network.tile or _TILE_VOX[self.dims]

    def our_network(self, device: torch.device) -> FieldNetwork:
        """Return a copy on ``device`` of a network that has `our_outputs`."""
        network: FieldNetwork = copied(self._function(device))
        network.place(device)
        return network.float()

    def tile_field(self, pixels: np.ndarray, device: torch.device) -> torch.Tensor:
        """Return the (z, y, x) field of a tile on ``device``. It is 0 at missing voxels."""
        missing = find_missing(pixels, self.levels)
        values = self._as_field(self._output(filled(pixels, self.levels), device))
        if missing.any():
            values = values.masked_fill(torch.from_numpy(missing).to(device), 0)
        return values

    def _function(self, device: torch.device) -> Function:
        if self.sent is not None:
            return self.sent.load(device)
        if device not in self._placed:
            self._placed[device] = on_device(self.network.function, device)
        return self._placed[device]

    @torch.no_grad()
    def _output(self, pixels: np.ndarray, device: torch.device) -> torch.Tensor:
        """Pad and normalise (z, y, x) grey values, and return the network's output for them."""
        shape = pixels.shape[-self.dims :]
        padding = [(0, -side % self.network.multiple) for side in shape]
        grey = float_tensor(np.pad(pixels.reshape(shape), padding, "symmetric"), device)[None, None]
        function = self._function(device)
        with evaluating(function):
            output = checked_call(function, self._normalised(grey, function))
        output = output.as_subclass(torch.Tensor) if hasattr(output, "affine") else output  # MONAI
        output = output[0, 0][tuple(slice(side) for side in shape)].reshape(pixels.shape)
        if output.isnan().any():
            raise SettingsError(
                f"`network`: {self.identity['name']} returned NaN; check its weights, its "
                "precision and its `normalisation`"
            )
        return output

    def _normalised(self, grey: torch.Tensor, function: Function) -> torch.Tensor:
        normalisation = self.network.normalisation
        if callable(normalisation):
            with errors_explained(
                "its `normalisation` failed", "that must return a tensor of its input's shape"
            ):
                return float_tensor(normalisation(grey), grey.device).reshape(grey.shape)
        if normalisation != "asinh":
            return (grey - self.offset) / self.spread
        asinh = function.normalisation if isinstance(function, FieldNetwork) else Normalisation()
        return asinh(grey, self.levels)

    def _as_field(self, output: torch.Tensor) -> torch.Tensor:
        return output.sigmoid() if self.logits else output.clamp(0, 1)

    def _probe(self) -> np.ndarray:
        """Return a tile of noise with four straight neurites along y, from faint to bright."""
        shape = _PROBE_SHAPE if self.dims == 3 else (1, *_PROBE_SHAPE[1:])
        z, _, x = np.indices(shape)
        spacing = shape[2] // len(_PROBE_CONTRASTS)
        squared_distance = (z - shape[0] // 2) ** 2 + (x % spacing - spacing // 2) ** 2
        contrast = np.take(_PROBE_CONTRASTS, x // spacing) * self.levels.signal
        neurites = contrast * np.exp(-squared_distance / (2 * _PROBE_SIGMA_VOX**2))
        # Unlike NumPy's newer generators, this one gives the same numbers in every version.
        noise = np.random.RandomState(0).normal(0, self.levels.noise, shape)
        return np.asarray(self.levels.background + noise + neurites, np.float32)


def _left_behind(images: torch.Tensor) -> Any:
    """Takes the place of the user's function in a plan for workers, which call the sent one."""
    raise AssertionError("a plan for workers was run outside of them")


def _our_outputs(network: CustomNetwork) -> tuple[str, ...]:
    """Return `CustomPlan.our_outputs`."""
    function = network.function
    has_options = (network.margin, network.tile, network.normalisation) != (None, None, "asinh")
    if has_options or not isinstance(function, FieldNetwork):
        return ()
    if "field" not in function.outputs:
        raise SettingsError("`network` was not trained for neurites; load one that was")
    return tuple(function.outputs)


def _offset_and_spread(working: Any, normalisation: str | Function) -> tuple[float, float]:
    """Return `CustomPlan.offset` and `CustomPlan.spread`, from samples of the working image."""
    if normalisation not in ("zscore", "percentiles"):
        return 0.0, 1.0
    blocks = [block[np.isfinite(block)] for block in sample_blocks(working, SAMPLE_SIDE, SAMPLES)]
    if not blocks:  # the image is constant
        return 0.0, 1.0
    values = np.concatenate(blocks, dtype=np.float64)
    if normalisation == "zscore":
        return float(values.mean()), float(values.std()) or 1.0
    low, high = np.percentile(values, _PERCENTILES).tolist()
    return low, (high - low) or 1.0


def _gives_logits(network: CustomNetwork, output: torch.Tensor) -> bool:
    """Return whether the ``output`` for the probe is logits, and refuse what is no field either."""
    if network.logits:
        return True
    low, median, high = np.quantile(output.clamp(-1e9, 1e9).cpu().numpy(), [0, 0.5, 1])
    if low >= -_OVERSHOOT and high <= 1 + _OVERSHOOT:
        return False
    found = f"`network`: {network.name} returns values from {low:.3g} to {high:.3g}"
    if network.logits is False or low >= -_OVERSHOOT:
        raise SettingsError(
            f"{found}, but a distance field lies in 0 to 1; scale them, or if they are logits, "
            "give CustomNetwork(network, logits=True)"
        )
    if median >= -_OVERSHOOT:  # most of the probe is background, whose logits should be far lower
        logger.warning("%s, which are taken as logits; it may need more training", found)
    return True


def _response(probe_field: torch.Tensor) -> tuple[float, ...]:
    """Return the mean and the root mean square of the field around each of the probe's neurites."""
    slabs = np.split(probe_field.cpu().numpy().astype(np.float64), len(_PROBE_CONTRASTS), axis=2)
    statistics = [value for slab in slabs for value in (slab.mean(), np.sqrt((slab**2).mean()))]
    return tuple(float(f"{value:.6g}") for value in statistics)
