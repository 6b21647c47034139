"""Checks of each kernel and of a whole tracing on a device, against the CPU and known answers."""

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
class CheckResult:
    """One check's times, its largest ``error`` from the answer and ``difference`` from the CPU."""

    kernel: str
    seconds: float
    cpu_seconds: float
    error: float
    difference: float
    tolerance: float

    @property
    def ok(self) -> bool:
        return self.error <= self.tolerance and self.difference <= self.tolerance


def _blobs(centres: np.ndarray, count: int, device: torch.device) -> torch.Tensor:
    """Return ``count`` points around each of the (k, 3) centres, with a deviation of 1."""
    noise = np.random.default_rng(0).normal(size=(count, *centres.shape))
    return torch.from_numpy((centres + noise).reshape(-1, 3)).to(device)


def _kmeans(device: torch.device) -> Answers:
    """Eight blobs at the corners of a cube have their centres at ±10 on each axis."""
    centres = kernels.kmeans(_blobs(10 * _CORNERS, 25_000, device), 8).centres
    return centres.abs(), 10.0


def _mixture(device: torch.device) -> Answers:
    """A mixture that starts near 125 blobs ends with its means at their centres."""
    centres = 12.0 * np.argwhere(np.ones((5, 5, 5)))
    return kernels.fit_mixture(_blobs(centres, 400, device), centres + 1).means, centres


def _ellipsoids(device: torch.device) -> Answers:
    """The smallest ellipsoid around a cube of side 2 is the sphere of radius √3."""
    cubes = np.vstack([_CORNERS, 0.5 * _CORNERS]) + np.arange(1000)[:, None, None]
    points = torch.from_numpy(cubes.reshape(-1, 3)).to(device)
    return kernels.enclosing_ellipsoids(points, np.arange(1000).repeat(16)).shapes, np.eye(3) / 3


def _chords(device: torch.device) -> Answers:
    """The mean chord of a unit sphere is 4/3."""
    ball = trimesh.creation.icosphere(4)
    lengths = kernels.chord_lengths(torch.tensor(ball.vertices).to(device), ball.faces, 30_000)
    return lengths.mean(), 4 / 3


def _filters(device: torch.device) -> Answers:
    """A blur of σ scales a wave of frequency k by exp(−σ²k² / 2)."""
    wave = np.cos(np.arange(128) / 4) * np.ones((64, 128, 1))
    blurred = gaussian_blur(torch.from_numpy(wave).float().to(device), (2, 2, 2))
    return blurred[..., 10:-10], wave[..., 10:-10] * np.exp(-1 / 8)


def _shearlets(device: torch.device) -> Answers:
    """Denoising with a threshold of 0 returns the image."""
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


# Each kernel's check, and the largest error that passes.
CHECKS: dict[str, tuple[Callable[[torch.device], Answers], float]] = {
    "kmeans": (_kmeans, 0.05),
    "mixture": (_mixture, 0.3),
    "ellipsoids": (_ellipsoids, 0.005),
    "chords": (_chords, 0.02),
    "filters": (_filters, 1e-3),
    "shearlets": (_shearlets, 1e-3),
    "network": (_network, 0.3),
}


def check_kernels(device: torch.device) -> Iterator[CheckResult]:
    """Run each of the `CHECKS`, and yield its result."""
    for name, (check, tolerance) in CHECKS.items():

        def on_host(place: torch.device, check: Any = check) -> tuple[np.ndarray, Any]:
            result, answer = check(place)
            return result.cpu().numpy(), answer

        on_device, on_cpu = on_device_and_cpu(on_host, device)
        (computed, answer), seconds = on_device
        (reference, _), cpu_seconds = on_cpu
        error = float(np.abs(computed - answer).max())
        difference = float(np.abs(computed - reference).max())
        yield CheckResult(name, seconds, cpu_seconds, error, difference, tolerance)


def check_tracing(device: torch.device) -> CheckResult:
    """Trace a generated block. The error and the difference are 1 minus the neuron F1."""
    image, truth = gpurecon.generate_block(TRACED_SHAPE)
    (computed, seconds), (reference, cpu_seconds) = on_device_and_cpu(
        lambda place: gpurecon.trace(image, device=place), device
    )
    error = 1 - gpurecon.compare(truth, computed)["neuron_f1"]
    difference = 1 - gpurecon.compare(reference, computed)["neuron_f1"]
    return CheckResult("tracing", seconds, cpu_seconds, error, difference, _TRACING_TOLERANCE)


def on_device_and_cpu(
    work: Callable[[torch.device], Any], device: torch.device
) -> list[tuple[Any, float]]:
    """Return the result and the seconds of ``work`` on the device, and then on the CPU.

    Any other device than the CPU is warmed up by one more run first.
    """
    runs = []
    for place in [device] * (1 if device.type == "cpu" else 2) + [torch.device("cpu")]:
        start = time.perf_counter()
        runs.append((work(place), time.perf_counter() - start))
    return runs[-2:]
