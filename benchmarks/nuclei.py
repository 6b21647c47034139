"""Nuclei with the default settings, beside Otsu's threshold and a distance watershed."""

from __future__ import annotations

import itertools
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
THRESHOLD = gpurecon.NucleiSettings(method="threshold")
PLANES = gpurecon.NucleiSettings(split="planes")


def matches(truth: np.ndarray, found: np.ndarray) -> np.ndarray:
    """(m, 2) the true and found labels whose IoU is over 0.5."""
    both, base = (truth > 0) & (found > 0), int(found.max()) + 1
    keys, shared = np.unique(truth[both].astype(int) * base + found[both], return_counts=True)
    first, second = np.divmod(keys, base)
    sizes = np.bincount(truth.ravel())[first] + np.bincount(found.ravel())[second]
    return np.column_stack([first, second])[3 * shared > sizes]


def score_folder(folder: Path, names: str = "*", **options: Any) -> tuple[float, float]:
    """Return the mean F1 on a folder's labelled images, and the count's mean relative error."""
    scores = []
    for path in sorted(folder.glob(f"{names}.labels.tif")):
        found = gpurecon.count_nuclei(gpurecon.read_volume(str(path)[:-10] + "tif"), **options)
        truth = tifffile.imread(path).reshape(found.labels.shape)
        true, ours = len(np.unique(truth[truth > 0])), len(found.table)
        hits = len(matches(truth, np.asarray(found.labels)))
        scores.append((2 * hits / (true + ours), abs(ours - true) / true))
    f1, error = np.mean(scores, axis=0)
    return f1, error


def score_embryos(data: Path, names: str = "*", **options: Any) -> tuple[float, float]:
    """Return `score_folder` for the embryos."""
    return score_folder(data / "embryo-nuclei", names, **options)


def score_haze(data: Path, **options: Any) -> float:
    """Dice against the rough mask."""
    mask = tifffile.imread(data / "tissue-nuclei/hazy.labels.tif") > 0
    found = np.asarray(gpurecon.count_nuclei(data / "tissue-nuclei/hazy.tif", **options).labels) > 0
    return 2 * (mask & found).sum() / (mask.sum() + found.sum())


def score_cortex(seeds: range, voxel_um: float = 0.5, **options: Any) -> tuple[float, float, float]:
    """The share of true nuclei found once with the right type, and of ours that match none; and
    the median ratio of our volumes to the true ones."""
    right = true = extra = 0
    ratios = []
    for seed in seeds:
        shape = np.divide((30, 100, 100), voxel_um).round().astype(int).tolist()
        volume, labels, table = cortex(shape, voxel_um=voxel_um, seed=seed)
        found = gpurecon.count_nuclei(volume, **ROLES, **options)
        first, second = matches(labels, np.asarray(found.labels)).T
        rows = found.table.set_index("label").loc[second]
        right += (table["type"].to_numpy()[first - 1] == rows["type"].to_numpy()).sum()
        true, extra = true + len(table), extra + len(found.table) - len(first)
        ratios += list(rows["volume"] / voxel_um**3 / np.bincount(labels.ravel())[first])
    return right / true, extra / true, float(np.median(ratios))


def score_sections(seeds: range, side: int = 200, **options: Any) -> np.ndarray:
    """In sections of 30 µm, our count over the true one of the same volume, in three depth bands.

    The truth is that of the uncut tissue, where each nucleus shows whole.
    """
    counts = np.zeros((2, 3))
    for seed in seeds:
        volume, labels, _ = cortex((160, side + 32, side + 32), voxel_um=0.75, seed=seed)
        corners = np.array([[s.start for s in box] for box in ndimage.find_objects(labels) if box])
        for top in (16, 56, 96):
            section = volume.data[0, top : top + 40, 16:-16, 16:-16]
            found = gpurecon.count_nuclei(section, voxel_size=(0.75,) * 3, **options)
            true = corners - (top, 16, 16)
            true = true[((true >= found.frame[:, 0]) & (true < found.frame[:, 1])).all(1)]
            bands = found.densities(bands=3).query("type == 'all' and region != 'all'")
            edges = found.frame[0, 0] + np.ptp(found.frame[0]) * (
                np.r_[0, bands["volume"].cumsum()] / bands["volume"].sum()
            )
            counts += [bands["count"], np.histogram(true[:, 0], edges - 0.5)[0]]
    return np.r_[counts[0].sum() / counts[1].sum(), counts[0] / counts[1]]


def changed_by_gain(volume: gpurecon.Volume, gains: tuple[float, ...], **options: Any) -> int:
    """The most nuclei whose type changes when one marker's grey values are multiplied."""
    plain, changes = gpurecon.count_nuclei(volume, **ROLES, **options), [0]
    for channel, gain in itertools.product((1, 2), gains):
        data = np.array(volume.data, np.float32)
        data[channel] = (data[channel] * gain).round()
        table = gpurecon.count_nuclei(data, labels=plain.labels, **ROLES, **options).table
        changes.append(int((table["type"] != plain.table["type"]).sum()))
    return max(changes)


def plain_watershed(image: np.ndarray) -> np.ndarray:
    """Label nuclei by Otsu's threshold and a distance watershed, which is the peer."""
    smooth = ndimage.gaussian_filter(image.astype(np.float32), 2)
    distance = ndimage.distance_transform_edt(smooth > threshold_otsu(smooth))
    markers, peaks = np.zeros(image.shape, np.int32), peak_local_max(distance, 12)
    markers[*peaks.T] = 1 + np.arange(len(peaks))
    return watershed(-distance, markers, mask=distance > 0)


def run(device: str) -> Rows:
    for name, settings in (("network", None), ("threshold", THRESHOLD), ("planes", PLANES)):
        f1, error = score_embryos(DATA, settings=settings, device=device)
        yield f"embryo-nuclei, {name}", f"F1 {f1:.3f}, count error {error:.1%}"
    for name, settings in (("network", None), ("threshold", THRESHOLD)):
        yield f"hazy, {name}", f"Dice {score_haze(DATA, settings=settings, device=device):.2f}"
    for kind in ("organoids", "planes", "cfos"):
        f1, error = score_folder(DATA / "varied-nuclei" / kind, device=device)
        yield kind, f"F1 {f1:.3f}, count error {error:.1%}"
    for size in (0.3, 0.5, 1.0):
        right, extra, ratio = score_cortex(range(10, 14), size, device=device)
        yield (
            f"generated cortex at {size} µm",
            f"{right:.1%} found once and typed right; {extra:.1%} extra; volumes {ratio - 1:+.1%}",
        )
    whole, *bands = score_sections(range(3), device=device) - 1
    by_depth = ", ".join(f"{band:+.1%}" for band in bands)
    yield "sections of generated cortex", f"density {whole:+.1%}; by depth {by_depth}"
    layer, _, types = cortex(seed=12, neurons=0.9)
    changed = changed_by_gain(layer, (0.1, 0.25, 4, 10), device=device)
    yield "a layer of 90% neurons, gains of 0.1 to 10", f"{changed} of {len(types)} types change"
    for size in (0.8, 0.21):
        volume = cortex((128, 256, 256), voxel_um=size)[0]
        ours = timed(gpurecon.count_nuclei, volume.data[0], device=device)[1]
        plain = timed(gpurecon.count_nuclei, volume.data[0], settings=THRESHOLD, device=device)[1]
        theirs = timed(plain_watershed, volume.data[0])[1]
        result = f"{against(ours, 'scikit-image', theirs)}; threshold method {plain:.3g} s"
        yield f"8 Mvoxel at {size} µm", result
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
