"""Real neurons that touch: eight overlays of three crops of DIADEM, and seven fly neurons.

No model has seen these stacks. The simulated reviewer answers the questions with the most cable at
risk. It knows the gold tracing, and flips a join just if that raises the neuron F1."""

from __future__ import annotations

from functools import partial

import numpy as np
import tifffile
from scipy import ndimage

import gpurecon
from benchmarks.common import DATA, Rows
from benchmarks.neurites.joins import calibration, simulate_review
from benchmarks.scorers import objects, overlays, yardstick

_STACKS = ("OP_1", "OP_4")
_DIADEM_UM = (1, 0.33, 0.33)
_FLY_UM = (0.44,) * 3
_SCENES, _LAYERS = 8, 3


def scenes() -> list[tuple[np.ndarray, yardstick.Tracing]]:
    """Return the overlays, each with its gold tracing."""
    paths = [DATA / "diadem" / f"{name}.tif" for name in _STACKS]
    return [overlays.overlay(paths, _LAYERS, seed) for seed in range(_SCENES)]


def fly_separation(device: str) -> float:
    """Render the masks of the fly neurons, each with its own brightness, and score the tracing."""
    labels = tifffile.imread(DATA / "fly-masks" / "neurons.labels.tif")
    brightness = np.append(0, np.random.default_rng(0).uniform(60, 200, labels.max()))
    intensity = ndimage.gaussian_filter(brightness.astype(np.float32)[labels], 0.8)
    image = overlays.with_shot_noise(intensity, 0)
    forest = gpurecon.trace(image, voxel_size=_FLY_UM, units="voxel", device=device)
    return objects.separation(labels, forest)


def run(device: str) -> Rows:
    trace = partial(gpurecon.trace, voxel_size=_DIADEM_UM, units="voxel", device=device)
    images, golds = zip(*scenes(), strict=True)

    def neuron_f1(forests: list[gpurecon.Forest]) -> str:
        f1s = [yardstick.score(*pair)["neuron_f1"] for pair in zip(golds, forests, strict=True)]
        return f"neuron F1 {np.mean(f1s):.3f}"

    traced = list(map(trace, images))
    yield "overlays", neuron_f1(traced)
    yield "in blocks of 128", neuron_f1([trace(image, block_size=128) for image in images])
    seeded = [
        trace(image, seeds=gold.points[gold.parent < 0])
        for image, gold in zip(images, golds, strict=True)
    ]
    yield "from a seed where each neuron enters", neuron_f1(seeded)
    reviewed = [simulate_review(*pair, 10) for pair in zip(traced, golds, strict=True)]
    yield "after a simulated reviewer's ten answers", neuron_f1(reviewed)
    yield from calibration(traced, golds)
    yield "fly-masks, rendered", f"neuron F1 {fly_separation(device):.3f}"
