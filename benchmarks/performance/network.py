"""The shipped network's speed, with no tile skipped."""

from __future__ import annotations

import numpy as np
import torch
from monai.inferers import sliding_window_inference

import gpurecon
from benchmarks.common import Rows, against, dense_axons, timed
from benchmarks.scorers import yardstick
from gpurecon.runtime.devices import resolve_device

_MONAI_WINDOW = 256


def _monai(image: np.ndarray, device: torch.device) -> torch.Tensor:
    """Run the shipped network over the image with MONAI's tiler."""
    network = gpurecon.load_network().to(device)
    with torch.no_grad():
        batch = torch.from_numpy(image.astype(np.float32) / 100)[None, None].to(device)
        return torch.as_tensor(sliding_window_inference(batch, _MONAI_WINDOW, 1, network)).cpu()


def run(device: str) -> Rows:
    image = yardstick.render_image(*dense_axons("fmost_6656_2816_21504"), 6, 0)[:256]
    gpurecon.predict(image[:32, :32, :32], device=device)  # warms up
    ours = timed(gpurecon.predict, image, device=device, skip_empty=False)[1]
    peer = against(ours, "MONAI's sliding window", timed(_monai, image, resolve_device(device))[1])
    yield "256 × 512 × 512, rendered", f"{image.size / ours / 1e6:.1f} Mvoxel/s; {peer}"
