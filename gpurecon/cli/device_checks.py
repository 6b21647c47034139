"""Each kernel and a whole tracing on a device, checked against the CPU and a known answer."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import trimesh

import gpurecon
from gpurecon import kernels
from gpurecon.imaging.intensity import measure_levels
from gpurecon.kernels.directional import shearlet_denoise
from gpurecon.kernels.filters import gaussian_blur
from gpurecon.network.checkpoint import load_network
from gpurecon.network.inference import network_field

# A check gives what it computed, and the right answer.
Answers = tuple[torch.Tensor, np.ndarray | float]
TRACED_SHAPE = (64, 128, 128)
_TRACING_TOLERANCE = 0.2  # chosen, not fitted: rounding may turn a join, which moves whole trees
_CORNERS = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))


@dataclass(frozen=True)
class Finding:
    """The largest ``error`` against the known answer, and ``difference`` from the CPU."""

    kernel: str
    seconds: float
    cpu_seconds: float
    error: float
    difference: float
    tolerance: float

    @property
    def ok(self) -> bool:
        return self.error <= self.tolerance and self.difference <= self.tolerance


def _blobs(centres: np.ndarray, each: int, device: torch.device) -> torch.Tensor:
    noise = np.random.default_rng(0).normal(size=(each, *centres.shape))
    return torch.from_numpy((centres + noise).reshape(-1, 3)).to(device)


def _kmeans(device: torch.device) -> Answers:
    centres = kernels.kmeans(_blobs(10 * _CORNERS, 25_000, device), 8).centres
    return centres.abs(), 10.0


def _mixture(device: torch.device) -> Answers:
    centres = 12.0 * np.argwhere(np.ones((5, 5, 5)))
    return kernels.fit_mixture(_blobs(centres, 400, device), centres + 1).means, centres


def _ellipsoids(device: torch.device) -> Answers:
    cubes = np.vstack([_CORNERS, 0.5 * _CORNERS]) + np.arange(1000)[:, None, None]
    points = torch.from_numpy(cubes.reshape(-1, 3)).to(device)
    return kernels.enclosing_ellipsoids(points, np.arange(1000).repeat(16)).shapes, np.eye(3) / 3


def _chords(device: torch.device) -> Answers:
    ball = trimesh.creation.icosphere(4)
    lengths = kernels.chord_lengths(torch.tensor(ball.vertices).to(device), ball.faces, 30_000)
    return lengths.mean(), 4 / 3


def _filters(device: torch.device) -> Answers:
    wave = np.cos(np.arange(128) / 4) * np.ones((64, 128, 1))
    blurred = gaussian_blur(torch.from_numpy(wave).float().to(device), (2, 2, 2))
    return blurred[..., 10:-10], wave[..., 10:-10] * np.exp(-1 / 8)


def _shearlets(device: torch.device) -> Answers:
    plane = np.random.default_rng(0).random((255, 255), np.float32)
    return shearlet_denoise(torch.from_numpy(plane).to(device), 0)[0], plane


def _network(device: torch.device) -> Answers:
    """The field is high on a tube's axis, and low far from it."""
    z, y, _ = np.indices((64, 64, 64)) - 32
    pixels = np.random.default_rng(0).poisson(100 + 150 * np.exp(-(z**2 + y**2) / 3))
    network = load_network()
    network.place(device)
    field = network_field(network, measure_levels(pixels), pixels, device)
    return torch.stack([field[32, 32].mean(), field[:16].mean()]), np.array([1, 0])


CHECKS: dict[str, tuple[Callable[[torch.device], Answers], float]] = {
    "kmeans": (_kmeans, 0.05),
    "mixture": (_mixture, 0.3),
    "ellipsoids": (_ellipsoids, 0.005),
    "chords": (_chords, 0.02),
    "filters": (_filters, 1e-3),
    "shearlets": (_shearlets, 1e-3),
    "network": (_network, 0.3),
}


def check_kernels(device: torch.device) -> Iterator[Finding]:
    for name, (check, tolerance) in CHECKS.items():

        def on_host(place: torch.device, check: Any = check) -> tuple[np.ndarray, Any]:
            result, answer = check(place)
            return result.cpu().numpy(), answer

        ((found, answer), seconds), ((reference, _), cpu_seconds) = _beside_cpu(on_host, device)
        error, difference = (float(np.abs(found - other).max()) for other in (answer, reference))
        yield Finding(name, seconds, cpu_seconds, error, difference, tolerance)


def check_tracing(device: torch.device) -> Finding:
    """From a generated image to its trees. An error is 1 less the neuron F1."""
    image, truth = gpurecon.generate_block(TRACED_SHAPE)
    (found, seconds), (reference, cpu_seconds) = _beside_cpu(
        lambda place: gpurecon.trace(image, device=place), device
    )
    error, difference = (1 - gpurecon.compare(g, found)["neuron_f1"] for g in (truth, reference))
    return Finding("tracing", seconds, cpu_seconds, error, difference, _TRACING_TOLERANCE)


def _beside_cpu(
    work: Callable[[torch.device], Any], device: torch.device
) -> list[tuple[Any, float]]:
    """The result and its seconds on the device, once that is warm, and on the CPU."""
    runs = []
    for place in [device] * (1 if device.type == "cpu" else 2) + [torch.device("cpu")]:
        start = time.perf_counter()
        runs.append((work(place), time.perf_counter() - start))
    return runs[-2:]
