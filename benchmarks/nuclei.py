"""Nuclei with the default settings, beside Otsu's threshold and a distance watershed."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from scipy import ndimage
from skimage.feature import peak_local_max
from skimage.filters import threshold_otsu
from skimage.segmentation import watershed

import gpurecon
from benchmarks.common import DATA, Rows, against, run_command, timed
from gpurecon.scenes import cortex

ROLES: dict[str, Any] = {"nuclear": 0, "neuronal": 1, "vessel": 2}


def matches(truth: np.ndarray, found: np.ndarray) -> np.ndarray:
    """(m, 2) the true and found labels whose IoU is over 0.5."""
    both, base = (truth > 0) & (found > 0), int(found.max()) + 1
    keys, shared = np.unique(truth[both].astype(int) * base + found[both], return_counts=True)
    first, second = np.divmod(keys, base)
    sizes = np.bincount(truth.ravel())[first] + np.bincount(found.ravel())[second]
    return np.column_stack([first, second])[3 * shared > sizes]


def score_embryos(data: Path, **options: Any) -> tuple[float, float]:
    """Mean F1, and mean relative error of the count."""
    scores = []
    for path in sorted(data.glob("embryo-nuclei/*.labels.tif")):
        found = gpurecon.count_nuclei(gpurecon.read_volume(str(path)[:-10] + "tif"), **options)
        truth = tifffile.imread(path)
        true, ours = len(np.unique(truth)) - 1, len(found.table)
        hits = len(matches(truth, np.asarray(found.labels)))
        scores.append((2 * hits / (true + ours), abs(ours - true) / true))
    f1, error = np.mean(scores, axis=0)
    return f1, error


def score_cortex(seeds: range, **options: Any) -> tuple[float, float]:
    """The share of true nuclei found once with the right type, and of ours that match none."""
    right = true = extra = 0
    for seed in seeds:
        volume, labels, table = cortex(seed=seed)
        found = gpurecon.count_nuclei(volume, **ROLES, **options)
        first, second = matches(labels, np.asarray(found.labels)).T
        types = found.table.set_index("label")["type"][second].to_numpy()
        right += (table["type"].to_numpy()[first - 1] == types).sum()
        true, extra = true + len(table), extra + len(found.table) - len(first)
    return right / true, extra / true


def _plain_watershed(image: np.ndarray) -> np.ndarray:
    smooth = ndimage.gaussian_filter(image.astype(np.float32), 2)
    distance = ndimage.distance_transform_edt(smooth > threshold_otsu(smooth))
    markers, peaks = np.zeros(image.shape, np.int32), peak_local_max(distance, 12)
    markers[*peaks.T] = 1 + np.arange(len(peaks))
    return watershed(-distance, markers, mask=distance > 0)


def run(device: str) -> Rows:
    for split in ("volume", "planes"):
        f1, error = score_embryos(
            DATA, settings=gpurecon.NucleiSettings(split=split), device=device
        )
        yield f"embryo-nuclei, split by {split}", f"F1 {f1:.3f}, count error {error:.1%}"
    right, extra = score_cortex(range(10, 16), device=device)
    yield "generated cortex", f"{right:.1%} found once and typed right; {extra:.1%} extra"
    volume = cortex((128, 256, 256), voxel_um=0.21)[0]
    ours = timed(gpurecon.count_nuclei, volume.data[0], device=device)[1]
    theirs = timed(_plain_watershed, volume.data[0])[1]
    yield "8 Mvoxel at 0.21 µm", against(ours, "scikit-image", theirs)
    with tempfile.TemporaryDirectory() as folder:
        for rows, columns in ((3, 2), (10, 6)):
            path, shape = Path(folder, f"{rows}.tif"), (128, 3, 256 * rows, 256 * columns)
            planes = (np.tile(p, (rows, columns)) for z in range(128) for p in volume.data[:, z])
            tifffile.imwrite(path, planes, shape=shape, dtype="uint16", imagej=True)
            roles = ["--nuclear", 0, "--neuronal", 1, "--vessel", 2, "--axes", "ZCYX"]
            seconds, peak = run_command("nuclei", path, "-o", folder, *roles, "--device", device)
            yield (
                f"three channels, {path.stat().st_size / 1e9:.1f} GB, from file to files",
                f"{seconds:.0f} s, {np.prod(shape) / 3e6 / seconds:.1f} Mvoxel/s, {peak:.1f} GB",
            )
