"""Each method, a run in blocks and a few steps of training, on a device against the CPU."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from scipy.spatial import KDTree

import gpurecon
from gpurecon.cli.checks.samples import METHODS, sample
from gpurecon.cli.device_checks import CheckResult, on_device_and_cpu
from gpurecon.network.checkpoint import read_checkpoint

# These were chosen. Half precision on a GPU may move a twig, and changes a loss in its third digit.
_SAME_PLACE = 1.0  # in the result's units: a voxel, or a micrometre
_MOST_UNMATCHED_SHARE = 0.1
_MOST_LOSS_CHANGE = 0.1
_BLOCK_VOX = 64
_TRAINING_STEPS = 5


def check_methods(device: torch.device) -> Iterator[CheckResult]:
    """Yield a result for each method, for blocks and for training.

    Its difference is the share of nodes or objects that the other device lacks, or the relative
    difference of the losses. There is no known answer, so the error is 0.
    """
    for name, method in METHODS.items():
        yield _compare_places(name, partial(method, sample(name)), device)
    yield _compare_places("blocks", _trace_in_blocks, device)
    (loss, seconds), (cpu_loss, cpu_seconds) = on_device_and_cpu(_training_loss, device)
    difference = abs(loss / cpu_loss - 1)
    yield CheckResult("training", seconds, cpu_seconds, 0.0, difference, _MOST_LOSS_CHANGE)


def _compare_places(
    name: str, run: Callable[[str], np.ndarray], device: torch.device
) -> CheckResult:
    """Compare the results of ``run``, whose rows begin with z, y and x."""
    results = on_device_and_cpu(lambda place: run(str(place))[:, :3], device)
    (places, seconds), (cpu_places, cpu_seconds) = results
    difference = max(_unmatched_share(places, cpu_places), _unmatched_share(cpu_places, places))
    return CheckResult(name, seconds, cpu_seconds, 0.0, difference, _MOST_UNMATCHED_SHARE)


def _unmatched_share(places: np.ndarray, others: np.ndarray) -> float:
    """Return the share of ``places`` without any of the ``others`` nearby; 1 if either is empty."""
    if not len(places) or not len(others):
        return 1.0
    return float((KDTree(others).query(places)[0] > _SAME_PLACE).mean())


def _trace_in_blocks(device: str) -> np.ndarray:
    return gpurecon.trace(sample("trace"), block_size=_BLOCK_VOX, device=device).points


def _training_loss(device: torch.device) -> float:
    """Train a new network for a few steps, and return their mean loss."""
    pairs = [gpurecon.generate_block((32, 48, 48), seed=seed) for seed in range(2)]
    settings = gpurecon.TrainSettings(steps=_TRAINING_STEPS, patch_vox=32)
    with tempfile.TemporaryDirectory() as folder:
        last = gpurecon.train(pairs, folder, settings=settings, device=device).last
        _, training_loss, *_ = read_checkpoint(last)["training"]["history"][-1]
    return float(training_loss)
