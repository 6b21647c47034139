"""SpineTool with the default settings, and its ray caster beside Embree."""

from __future__ import annotations

import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import trimesh
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import gpurecon
from benchmarks.common import DATA, Rows, against, timed
from gpurecon import spines
from gpurecon.runtime.devices import resolve_device

RAYS = 30_000


def unpack(data: Path, folder: Path) -> Path:
    """The published meshes and labels."""
    zipfile.ZipFile(data / "spine-meshes" / "spinetool.zip").extractall(folder)
    return folder / "example dataset"


def embree_hits(mesh: gpurecon.Mesh, rays: int = RAYS) -> tuple[np.ndarray, ...]:
    """Each hit's ray, place along it, and whether it enters, for lines through the surface."""
    solid = trimesh.Trimesh(mesh.vertices, mesh.faces, process=False)
    starts, ends = trimesh.sample.sample_surface(solid, 2 * rays, seed=1)[0].reshape(2, -1, 3)
    directions = trimesh.unitize(ends - starts)
    caster = trimesh.ray.ray_pyembree.RayMeshIntersector(solid)
    points, ray, face = caster.intersects_location(starts - directions * solid.scale, directions)
    return ray, (points * directions[ray]).sum(1), (mesh.normals[face] * directions[ray]).sum(1) < 0


def found_spines(folder: Path, dendrite: spines.Dendrite) -> list[bool]:
    """For each published spine, whether one of ours shares half of the vertices of both."""
    index, found = KDTree(dendrite.surface.vertices), []
    for path in sorted(folder.glob("spine_*.off")):
        distance, rows = index.query(gpurecon.read_mesh(path).vertices)
        theirs = set(rows[distance < 1e-4].tolist())
        ours = (set(spine.tolist()) for spine in dendrite.spines)
        found.append(any(len(theirs & one) >= 0.5 * len(theirs | one) for one in ours))
    return found


def score_tips(data: Path, dendrite: spines.Dendrite, z_weight: float = 1) -> float:
    """F1 of tips within 1 µm, for those within 3 µm of the traced centreline."""
    folder, size = data / "spiny-dendrites", np.array([1, 0.12, 0.12])
    marked = pd.read_csv(folder / "spines.csv")[["z", "y", "x"]].to_numpy() * size
    line = gpurecon.read_swc(folder / "centreline.swc").points * size
    tips = dendrite.tips[KDTree(line).query(dendrite.tips)[0] <= 3]
    is_near = cdist(marked * (z_weight, 1, 1), tips * (z_weight, 1, 1)) <= 1
    hits = is_near[linear_sum_assignment(is_near, maximize=True)].sum()
    return 2 * hits / (len(tips) + len(marked))


def _chords(files: list[Path], device: str) -> str:
    ours = theirs = 0.0
    for mesh in map(gpurecon.read_mesh, files):
        vertices = torch.tensor(mesh.vertices).to(resolve_device(device))
        ours += timed(gpurecon.kernels.chord_lengths, vertices, mesh.faces, RAYS)[1] / len(files)
        theirs += timed(embree_hits, mesh)[1] / len(files)
    return against(ours, "Embree", theirs)


def _classes(root: Path, device: str) -> Rows:
    table = spines.measure_spines(sorted(root.glob("*/spine_*.off")), device=device)
    labels = root / "manual_classification" / "manual_classification_merged_reduced.json"
    for name, kernel, paper in (
        ("classic", "linear", 0.77),
        ("chords", "laplacian", 0.55),
        ("both", "linear", 0.75),
    ):
        fit = spines.fit_classifier(table, labels, feature_set=name, kernel=kernel)
        yield f"classes from {name} features", f"accuracy {fit.accuracy:.3f}; the paper {paper}"
    scores = spines.cluster_spines(table, labels=labels, device=device).scores.query("chosen")
    yield (
        "k-means on chords, by the elbow",
        f"{scores.clusters.item()} clusters, class divergence {scores.divergence.item():.2f}; "
        "the paper 5 and 0.34",
    )


def run(device: str) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        root = unpack(DATA, Path(folder))
        yield "30,000 rays a spine", _chords(sorted(root.glob("*/spine_*.off"))[::60], device)
        found, count, slowest = [], 0, 0.0
        for path in sorted(root.glob("*/surface_mesh.off")):
            start = time.perf_counter()
            dendrite = spines.extract_spines(path)
            slowest = max(slowest, time.perf_counter() - start)
            found += found_spines(path.parent, dendrite)
            count += len(dendrite.spines)
        yield (
            "14 surfaces",
            f"{np.mean(found):.1%} of {len(found)} published spines among our {count}; "
            f"at most {slowest:.1f} s each",
        )
        yield from _classes(root, device)
    stack = DATA / "spiny-dendrites" / "stack.tif"
    dendrite, seconds = timed(spines.extract_spines, stack, device=device)
    strict, flat = score_tips(DATA, dendrite), score_tips(DATA, dendrite, z_weight=0)
    yield (
        "spiny-dendrites",
        f"F1 {strict:.2f}, and {flat:.2f} in the plane; {seconds:.0f} s",
    )
