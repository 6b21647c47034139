"""Spines with the default settings, and the ray caster beside Embree."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import trimesh
from gpurecon.training.spines.classes import examples, fit, own_cuts
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import gpurecon
from benchmarks.common import DATA, Rows, against, timed
from benchmarks.methods.spine_phantom import Phantom
from benchmarks.scorers import objects
from gpurecon import spines
from gpurecon.runtime.devices import resolve_device

RAYS = 30_000  # for each spine, as in `spines measure`
OPTICS = {  # the voxel's sides and the blur's deviations, in µm
    "0.07 µm confocal": ((0.2, 0.07, 0.07), (0.25, 0.09, 0.09)),
    "0.14 µm confocal": ((0.4, 0.14, 0.14), (0.4, 0.14, 0.14)),
    "two-photon, planes 1 µm apart": ((1.0, 0.12, 0.12), (0.8, 0.22, 0.22)),
}


def unpack(data: Path, folder: Path) -> Path:
    """Unpack SpineTool's published meshes and labels into ``folder``, and return their root."""
    zipfile.ZipFile(data / "spine-meshes" / "spinetool.zip").extractall(folder)
    return folder / "example dataset"


def embree_hits(mesh: gpurecon.Mesh, rays: int = RAYS) -> tuple[np.ndarray, ...]:
    """Cast lines through pairs of random points on the surface, with Embree.

    Return three arrays with a row for each hit: its ray, its position along that ray, and whether
    the ray enters the mesh there.
    """
    solid = trimesh.Trimesh(mesh.vertices, mesh.faces, process=False)
    starts, ends = trimesh.sample.sample_surface(solid, 2 * rays, seed=1)[0].reshape(2, -1, 3)
    directions = trimesh.unitize(ends - starts)
    caster = trimesh.ray.ray_pyembree.RayMeshIntersector(solid)
    points, ray, face = caster.intersects_location(starts - directions * solid.scale, directions)
    return ray, (points * directions[ray]).sum(1), (mesh.normals[face] * directions[ray]).sum(1) < 0


def found_spines(folder: Path, dendrite: spines.Dendrite) -> list[bool]:
    """Tell for each published spine whether one of ours shares half of the vertices of both."""
    return [number is not None for number in own_cuts(folder, dendrite).values()]


def score_tips(data: Path, name: str, **options: Any) -> float:
    """Return the F1 of our tips against the marked ones, in ``stack`` or ``later_1``."""
    folder = data / "spiny-dendrites"
    size = np.array([1, 0.12, 0.12])  # of a voxel, in µm
    marks, centreline = (
        ("spines.csv", "centreline.swc")
        if name == "stack"
        else (f"{name}.spines.csv", f"{name}.swc")
    )
    marked = pd.read_csv(folder / marks)[["z", "y", "x"]].to_numpy() * size
    tips = spines.extract_spines(folder / f"{name}.tif", **options).tips
    shaft = gpurecon.read_swc(folder / centreline).points * size
    return float(objects.tip_f1(marked, tips, shaft))


def score_heads(seeds: range, optics: str, **options: Any) -> tuple[float, float]:
    """Return the F1 of the spines in images of phantoms, and the median ratio of head volumes.

    The ratio is of ours to the true ones. ``optics`` is a key of `OPTICS`.
    """
    ratios, count = [], 0
    for phantom in (Phantom.draw(10, seed) for seed in seeds):
        dendrite = spines.extract_spines(phantom.image(*OPTICS[optics]), **options)
        distances = cdist(phantom.heads, dendrite.tips)
        true, found = linear_sum_assignment(distances)
        is_near = distances[true, found] < 1  # µm
        volumes = dendrite.head_volumes
        assert volumes is not None
        ratios += list((volumes[found] / phantom.volumes[true])[is_near])
        count += len(phantom.heads) + len(dendrite.tips)
    return 2 * len(ratios) / count, float(np.nanmedian(ratios))


def score_marker(seeds: range, optics: str, **options: Any) -> pd.DataFrame:
    """Return our ``size`` and ``enrichment`` over the true ones, for each head of some phantoms.

    The true enrichments run from 0.5 to 4. A head that was not found gives NaN.
    """
    tables = []
    for seed in seeds:
        phantom = Phantom.draw(10, seed)
        true = np.random.default_rng(seed).permutation(np.geomspace(0.5, 4, 10))
        image = phantom.with_marker(true, *OPTICS[optics])
        dendrite = spines.extract_spines(image, channel=0, **options)
        assert dendrite.photometry is not None
        distances = cdist(phantom.heads, dendrite.tips)
        found = dendrite.photometry.iloc[distances.argmin(1)].reset_index(drop=True)
        ratios = {
            "size": found["intensity_volume"] / phantom.volumes,
            "enrichment": found["enrichment_1"] / true,
        }
        tables.append(pd.DataFrame(ratios).where(pd.Series(distances.min(1) < 1), axis=0))
    return pd.concat(tables, ignore_index=True)


def score_planes(data: Path, **options: Any) -> float:
    """Return the mean F1 of our tips against the marked heads in ``spine-planes``, within 1 µm."""
    scores = []
    for path in sorted((data / "spine-planes").glob("*.tif")):
        plane = gpurecon.read_volume(path)
        marked = pd.read_csv(path.with_suffix(".spines.csv"))[["z", "y", "x"]].to_numpy()
        tips = spines.extract_spines(plane, **options).tips
        is_near = cdist(marked * plane.full_voxel_size, tips) <= 1
        hits = is_near[linear_sum_assignment(is_near, maximize=True)].sum()
        scores.append(2 * hits / (len(marked) + len(tips)))
    return float(np.mean(scores))


def score_surfaces(seeds: range) -> tuple[int, int, int]:
    """Count the true, found and false spines on phantoms' surfaces, stretched up to fourfold."""
    true = found = false = 0
    for seed in seeds:
        phantom = Phantom.draw(10, seed)
        stretch = 1 + seed % 4
        tips = spines.extract_spines(phantom.surface(stretch)).tips / (stretch, 1, 1)
        is_near = cdist(phantom.heads, tips) < 0.8
        hits = is_near[linear_sum_assignment(is_near, maximize=True)].sum()
        true += len(phantom.heads)
        found += hits
        false += len(tips) - hits
    return true, found, false


def _command_seconds(image: Path, device: str) -> float:
    """Return the CPU time of ``gpurecon spines extract`` on one thread, with its imports."""
    before = os.times()
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "gpurecon", "spines", "extract", str(image), "-o", folder]
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        subprocess.run(
            [*command, "--device", device], env=environment, check=True, capture_output=True
        )
    after = os.times()
    return (
        after.children_user + after.children_system - before.children_user - before.children_system
    )


def _chords(meshes: list[gpurecon.Mesh], device: str) -> str:
    """Time the chord lengths beside Embree, as the mean over the meshes."""
    ours = theirs = 0.0
    for mesh in meshes:
        vertices = torch.tensor(mesh.vertices).to(resolve_device(device))
        ours += timed(gpurecon.kernels.chord_lengths, vertices, mesh.faces, RAYS)[1] / len(meshes)
        theirs += timed(embree_hits, mesh)[1] / len(meshes)
    return against(ours, "Embree", theirs)


def _classes(root: Path, device: str) -> Rows:
    """Score classifiers and clusters on the published spines, beside the paper's figures."""
    table = spines.measure_spines(sorted(root.glob("*/spine_*.off")), device=device)
    labels = root / "manual_classification" / "manual_classification_merged_reduced.json"
    for name, kernel, paper in (
        ("classic", "linear", 0.77),
        ("chords", "laplacian", 0.55),
        ("both", "linear", 0.75),
    ):
        accuracy = spines.fit_classifier(table, labels, feature_set=name, kernel=kernel).accuracy
        yield f"classes from {name} features", f"accuracy {accuracy:.3f}; the paper {paper}"
    rows = examples(root)
    held_out = fit(rows)[1][:, 1]
    our_cuts = rows.query("cut == 'own'")["file"].nunique()
    yield (
        "the shipped classifier, dendrites held out",
        f"accuracy {held_out['published']:.3f} as published; "
        f"{held_out['own']:.3f} on {our_cuts} of our cuts",
    )
    scores = spines.cluster_spines(table, labels=labels, device=device).scores.query("chosen")
    yield (
        "k-means on chords, by the elbow",
        f"{scores.clusters.item()} clusters, class divergence {scores.divergence.item():.2f}; "
        "the paper 5 and 0.34",
    )


def run(device: str) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        root = unpack(DATA, Path(folder))
        meshes = [gpurecon.read_mesh(path) for path in sorted(root.glob("*/spine_*.off"))[::60]]
        yield "30,000 rays a spine", _chords(meshes, device)
        torus = trimesh.creation.torus(2, 0.7, 32, 16)
        ring = gpurecon.Mesh(np.array(torus.vertices), np.array(torus.faces))
        yield "the same at a torus of 1,024 faces", _chords([ring], device)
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
    true, hits, false = score_surfaces(range(8))
    yield "generated surfaces", f"{hits} of {true} spines found; {false} false"
    for name in ("stack", "later_1"):
        for method in ("network", "threshold"):
            settings = spines.SpineSettings(method=method)
            f1 = score_tips(DATA, name, settings=settings, device=device)
            yield f"spiny-dendrites/{name}, {method}", f"tip F1 {f1:.2f}"
    seconds = _command_seconds(DATA / "spiny-dendrites" / "stack.tif", device)
    yield "spiny-dendrites/stack, the whole command", f"{seconds:.0f} s of CPU time on one thread"
    yield "spine-planes", f"F1 {score_planes(DATA, device=device):.3f}"
    fine = spines.extract_spines(DATA / "spiny-dendrites" / "fine.tif", device=device)
    yield (
        "spiny-dendrites/fine",
        f"{len(fine.spines)} spines on {fine.length:.1f} µm; NeuronStudio 11.0 µm",
    )
    for optics in OPTICS:
        f1, ratio = score_heads(range(4), optics, device=device)
        yield f"generated heads, {optics}", f"F1 {f1:.2f}; volumes {ratio - 1:+.0%} at the median"
        for name, ratios in score_marker(range(4), optics, device=device).items():
            errors = ratios - 1
            yield (
                f"their {name}, with a second channel",
                f"{errors.median():+.0%} at the median; "
                f"{(errors.abs() <= 0.1).sum()} of {len(errors)} within 10%",
            )
