"""The shipped network's speed, with no tile skipped."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np
import torch
from monai.inferers import sliding_window_inference

import gpurecon
from benchmarks.common import Rows, against, dense_axons, run_command, timed
from benchmarks.scorers import yardstick
from gpurecon.runtime.devices import resolve_device
from gpurecon.tracing import assemble_trees, find_centrelines

_MONAI_WINDOW = 256


def _monai(image: np.ndarray, device: torch.device) -> torch.Tensor:
    network = gpurecon.load_network().to(device)
    with torch.no_grad():
        batch = torch.from_numpy(image.astype(np.float32) / 100)[None, None].to(device)
        return torch.as_tensor(sliding_window_inference(batch, _MONAI_WINDOW, 1, network)).cpu()


def _stages(path: Path, device: str) -> str:
    image, reading = timed(lambda: np.asarray(gpurecon.read_volume(path).channel()))
    field, predicting = timed(gpurecon.predict, image, device=device)
    curves, finding = timed(find_centrelines, field, image=image, device=device)
    forest, assembling = timed(assemble_trees, curves, image.shape)
    writing = timed(forest.write_swc, path.with_suffix(".swc"))[1]
    return (
        f"reading {reading:.1f} s, network {predicting:.0f} s, centrelines {finding:.1f} s, "
        f"trees {assembling:.1f} s, writing {writing:.1f} s"
    )


def run(device: str) -> Rows:
    gold, shape = dense_axons("fmost_6656_2816_21504")
    image = yardstick.render_image(gold, shape, 6, 0)
    part = image[:256]
    gpurecon.predict(part[:32, :32, :32], device=device)  # warms up
    ours = timed(gpurecon.predict, part, device=device, skip_empty=False)[1]
    peer = against(ours, "MONAI's sliding window", timed(_monai, part, resolve_device(device))[1])
    yield "256 × 512 × 512", f"{part.size / ours / 1e6:.1f} Mvoxel/s; {peer}"
    with tempfile.TemporaryDirectory() as folder:
        gpurecon.write_volume(path := Path(folder, "block.tif"), image)
        yield "512³, stage by stage", _stages(path, device)
        seconds, peak = run_command(
            "trace", path, "-o", path.with_suffix(".swc"), "--device", device
        )
        score = yardstick.score(gold, yardstick.read_swc(path.with_suffix(".swc")))["neuron_f1"]
    result = f"{seconds:.0f} s, peak {peak:.1f} GB, neuron F1 {score:.3f}"
    yield "fmost_6656_2816_21504 at contrast 6, 512³ from file to SWC", result
