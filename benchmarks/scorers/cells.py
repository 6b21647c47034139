"""Render whole neurons, with somas, thick trunks and spines, from real reconstructions.

    python -m benchmarks.scorers.cells close|group OUT.tif SWC... [--seed 0]

It also writes OUT.swc, in voxels.

"close" is one neuron at 0.5 x 0.2 x 0.2 um, and "group" four interwoven ones at 1 x 0.5 x 0.5 um.
The SWC files are in um with a soma. Their own radii are not used: a neurite is thicker the more
cable lies beyond it. Spines are drawn and are no part of the tracing. For scoring only: nothing
may be trained on it. Needs numpy, scipy and tifffile.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from scipy import ndimage
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import breadth_first_order
from scipy.spatial.transform import Rotation

from benchmarks.scorers.topology import resampled
from benchmarks.scorers.yardstick import Tracing, read_swc

SHAPE = (96, 320, 320)
VOXEL_UM = {"close": (0.5, 0.2, 0.2), "group": (1.0, 0.5, 0.5)}
NEURONS = {"close": 1, "group": 4}


class Scene(NamedTuple):
    image: np.ndarray
    voxel_um: tuple[float, float, float]
    gold: Tracing  # in voxels; each root is a soma's centre
    radii_um: np.ndarray


def _place_neuron(
    path: Path, centre: np.ndarray, extent: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Rotate a neuron at random, put its soma at ``centre``, and crop it to the box ``extent``.

    Return the points in um, the parents and the radii of what is still connected to the soma.
    """
    whole = read_swc(path)
    root = int(np.flatnonzero(whole.parent < 0)[0])
    near = np.linalg.norm(whole.points - whole.points[root], axis=1) < 350
    parent = np.where(near & near[whole.parent], whole.parent, -1)
    points = Rotation.random(random_state=rng).apply(whole.points - whole.points[root]) + centre
    points, parent = resampled(Tracing(points * 2, parent))  # to nodes about 0.5 um apart
    points, child = points / 2, np.flatnonzero(parent >= 0)
    links = coo_matrix((np.ones(len(child)), (parent[child], child)), (len(parent),) * 2)
    order = breadth_first_order(links.tocsr(), root)[0]
    cable_beyond, kept = np.full(len(parent), 0.5), np.zeros(len(parent), bool)
    for node in order[:0:-1]:
        cable_beyond[parent[node]] += cable_beyond[node]
    inside = ((points >= 0) & (points < extent)).all(1)
    for node in order:
        kept[node] = node == root or (kept[parent[node]] and inside[node])
    soma = rng.uniform(6, 8.5)
    kept &= np.linalg.norm(points - centre, axis=1) > soma  # stems run straight from its centre
    rows = np.r_[root, order[kept[order]]]
    row_of = np.append(np.zeros(len(parent), int), -1)
    row_of[rows] = np.arange(len(rows))
    radii = np.clip(0.03 * np.sqrt(cable_beyond[rows]), 0.25, 2.0)
    radii[0] = soma
    return points[rows], row_of[parent[rows]], radii


def _paint_ball(
    dye: np.ndarray, voxel: np.ndarray, centre: np.ndarray, radius: float, brightness: float
) -> None:
    """Raise ``dye`` to ``brightness`` within a ball with a soft edge. Lengths are in um."""
    reach = radius + voxel[1]
    low = np.maximum(np.ceil((centre - reach) / voxel - 0.5), 0).astype(int)
    high = np.minimum(np.floor((centre + reach) / voxel + 0.5) + 1, dye.shape).astype(int)
    if (high > low).all():
        box = tuple(map(slice, low, high))
        z, y, x = (
            axis * step - at for axis, step, at in zip(np.ogrid[box], voxel, centre, strict=False)
        )
        z = np.maximum(np.abs(z) - (voxel[0] - voxel[1]) / 2, 0)  # a plane gathers its whole depth
        ball = np.clip(0.5 + (radius - np.sqrt(z * z + y * y + x * x)) / voxel[1], 0, 1)
        np.maximum(dye[box], brightness * ball, out=dye[box], casting="unsafe")


def render(kind: str, files: Sequence[str | Path], seed: int) -> Scene:
    """Render a scene of the ``kind`` "close" or "group", from SWC files drawn at random."""
    rng, voxel = np.random.default_rng(seed), np.array(VOXEL_UM[kind])
    extent, count = (np.array(SHAPE) - 1) * voxel, NEURONS[kind]
    places = [(0.5, 0.5)] if count == 1 else [(0.3, 0.3), (0.3, 0.7), (0.7, 0.3), (0.7, 0.7)]
    intensity, neurons = np.zeros(SHAPE, np.float32), list[tuple[np.ndarray, ...]]()
    for index, place in zip(rng.permutation(len(files)), places, strict=False):
        centre = extent * (np.array([0.5, *place]) + rng.uniform(-0.1, 0.1, 3))
        points, parent, radii = _place_neuron(Path(files[index]), centre, extent, rng)
        dye = np.zeros(SHAPE, np.float32)
        for point, radius in zip(points, radii, strict=False):
            _paint_ball(dye, voxel, point, radius, 1.0)
        # Spines on the thinner neurites: a head, and three dim balls for its neck.
        for node in np.flatnonzero((rng.random(len(radii)) < 0.3) & (radii < 1.2)):
            offset = rng.normal(size=3)
            offset *= (radii[node] + rng.uniform(0.5, 1.5)) / np.linalg.norm(offset)
            _paint_ball(dye, voxel, points[node] + offset, rng.uniform(0.15, 0.35), 0.7)
            for share in (0.4, 0.6, 0.8):
                _paint_ball(dye, voxel, points[node] + share * offset, 0.08, 0.3)
        intensity += rng.lognormal(0, 0.3) * dye
        first = sum(len(neuron[1]) for neuron in neurons)
        neurons.append((points / voxel, np.where(parent < 0, -1, parent + first), radii))
    grain = ndimage.gaussian_filter(rng.standard_normal(SHAPE, np.float32), 0.6 / voxel)
    intensity *= np.exp(0.25 * grain / grain.std())
    blur = np.maximum(np.array([0.7, 0.2, 0.2]) / voxel, 0.7)
    intensity = ndimage.gaussian_filter(intensity, blur) + 0.5 * ndimage.gaussian_filter(
        intensity, 3 / voxel
    )
    image = rng.poisson(20 + 600 * intensity).clip(0, 620).astype(np.uint16)
    points, parent, radii = map(np.concatenate, zip(*neurons, strict=False))
    return Scene(image, VOXEL_UM[kind], Tracing(points, parent), radii)


def save(scene: Scene, path: Path) -> None:
    """Write the image as a TIFF file, and the gold tracing in voxels beside it."""
    z, y, x = scene.voxel_um
    metadata = {"axes": "ZYX", "unit": "um", "spacing": z}
    tifffile.imwrite(path, scene.image, imagej=True, resolution=(1 / x, 1 / y), metadata=metadata)
    points, parent = scene.gold
    ids, kinds = np.arange(len(parent)) + 1, np.where(parent < 0, 1, 3)
    table = np.column_stack(
        [ids, kinds, points[:, ::-1], scene.radii_um / x, np.where(parent < 0, -1, parent + 1)]
    )
    np.savetxt(path.with_suffix(".swc"), table, "%d %d %.2f %.2f %.2f %.2f %d")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("kind", choices=VOXEL_UM)
    parser.add_argument("out", type=Path)
    parser.add_argument("files", nargs="+")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    save(render(args.kind, args.files, args.seed), args.out)
