"""Neurons with somas, trunks and spines, with the default settings.

The network has seen the soma and the halo of `glare` in training, and the join and tree models
have seen `pyramidal`."""

from __future__ import annotations

from typing import Any

import numpy as np
import tifffile
from scipy import ndimage
from scipy.spatial import KDTree

import gpurecon
from benchmarks.common import DATA, Rows
from benchmarks.scorers import cells, objects, yardstick

# A voxel in each stack's soma, as z, y, x.
SOMAS = {
    "fmost_3": (64, 157, 164),
    "pyramidal": (61, 125, 129),
    "glare": (35, 122, 142),
    "dense": (132, 121, 125),
}
_NEAR_VOX = 3  # the yardstick's tolerance


def score_rendered(kind: str, seed: int, **options: Any) -> tuple[float, int, float]:
    """Trace a rendered scene of the kind ``close`` or ``group``.

    Return its neuron F1, the number of somas found, and the median ratio of our radii to the true
    ones.
    """
    scene = cells.render(kind, sorted(DATA.glob("morphologies/axons/mouselight_*")), seed)
    forest = gpurecon.trace(scene.image, voxel_size=scene.voxel_um, units="voxel", **options)
    distance, node = KDTree(scene.gold.points).query(forest.points)
    ratios = forest.radii * scene.voxel_um[2] / scene.radii_um[node]
    f1 = yardstick.score(scene.gold, forest)["neuron_f1"]
    return f1, int(forest.is_soma.sum()), float(np.median(ratios[distance < _NEAR_VOX]))


def score_real(name: str, **options: Any) -> tuple[int, float, float]:
    """Trace a stack of ``whole-neurons``, which has no gold tracing.

    Return the number of roots in its soma, the arbor share, and the share of cable on signal.
    """
    volume = gpurecon.read_volume(DATA / "whole-neurons" / f"{name}.tif")
    forest = gpurecon.trace(volume, units="voxel", **options)
    image = np.asarray(volume.channel())
    soma = np.array(SOMAS[name])
    distance = np.linalg.norm(forest.points[forest.is_soma] - soma, axis=1)
    roots = int((distance < 2 * forest.radii[forest.is_soma]).sum())
    return roots, objects.arbor_share(image, soma, forest), objects.on_signal(image, forest)


def finer_against_plain(factor: int, **options: Any) -> tuple[float, float]:
    """Trace OP_1 with ``factor`` times as many pixels along y and x.

    Return the neuron F1 and the ratio of cable against the plain stack's tracing.
    """
    image = tifffile.imread(DATA / "diadem" / "OP_1.tif")
    finer = ndimage.zoom(image, (1, factor, factor), order=1, grid_mode=True, mode="nearest")
    plain = gpurecon.trace(image, **options)
    fine = gpurecon.trace(finer, **options)
    mapped_back = gpurecon.Forest((fine.points + 0.5) / (1, factor, factor) - 0.5, fine.parent)
    return yardstick.score(plain, mapped_back)[
        "neuron_f1"
    ], mapped_back.cable_length / plain.cable_length


def run(device: str) -> Rows:
    for kind, count in cells.NEURONS.items():
        f1, somas, radii = np.transpose([score_rendered(kind, s, device=device) for s in range(3)])
        yield (
            f"{kind}, rendered, seeds 0 to 2",
            f"neuron F1 {f1.mean():.3f}; {somas.sum():.0f} somas for {3 * count}; "
            f"radii × {radii.mean():.2f}",
        )
    for name in SOMAS:
        roots, arbor, on_signal = score_real(name, device=device)
        yield (
            name,
            f"roots in the soma: {roots}; arbor share {arbor:.2f}, on signal {on_signal:.2f}",
        )
    for factor in (2, 3):
        agreement, cable = finer_against_plain(factor, device=device)
        yield (
            f"OP_1, {factor} times as fine, against the plain one",
            f"neuron F1 {agreement:.3f}, cable × {cable:.2f}",
        )
