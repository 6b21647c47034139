"""The shipped models, fine-tuned with the default settings, on images that they did not see."""

from __future__ import annotations

import shutil
import statistics
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

import gpurecon
from benchmarks.common import DATA, Rows
from benchmarks.neurites.accuracy import describe_light_sheet, score_light_sheet, score_stack
from benchmarks.neurites.planes import mask_coverage, mesh_images


@contextmanager
def tuned(files: Iterable[Path], device: str) -> Iterator[tuple[dict[str, Any], str]]:
    """The options that trace with the result, and how long it took."""
    with tempfile.TemporaryDirectory() as folder:
        for path in files:
            shutil.copyfile(path, Path(folder, path.name))
        start = time.perf_counter()
        best = gpurecon.train(folder, Path(folder, "run"), start_from="shipped", device=device).best
        yield (
            {"checkpoint": best, "device": device},
            f"{(time.perf_counter() - start) / 60:.0f} min",
        )


def convert_light_sheet(folder: Path) -> list[Path]:
    """The training volume, as `train` takes it. The rim around its axons is left unknown."""
    source = DATA / "light-sheet-axons"
    labels, image = (tifffile.imread(source / f"training_{n}.tif") for n in ("labels", "volume"))
    arrays = {"a.tif": image, "a.labels.tif": labels == 2, "a.known.tif": np.isin(labels, (1, 2))}
    for name, array in arrays.items():
        gpurecon.write_volume(folder / name, array)
    return [folder / name for name in arrays]


def _op_1(options: dict[str, Any]) -> str:
    return f"OP_1 {score_stack(DATA / 'diadem' / 'OP_1.tif', **options)['neuron_f1']:.3f}"


def noisy_neurons(device: str) -> Rows:
    stacks, scores = sorted((DATA / "noisy-neurons").glob("*.tif")), []
    for left_out in stacks:
        others = [p.with_suffix(end) for p in stacks if p != left_out for end in (".tif", ".swc")]
        with tuned(others, device) as (options, took):
            pair = [score_stack(left_out, **o)["neuron_f1"] for o in ({"device": device}, options)]
            scores.append(pair)
            yield (
                f"{left_out.stem}, left out",
                f"neuron F1 {pair[0]:.3f} → {pair[1]:.3f}; {_op_1(options)}; {took}",
            )
    yield "noisy-neurons, the mean", "neuron F1 {:.3f} → {:.3f}".format(*np.mean(scores, axis=0))


def meshes(device: str) -> Rows:
    learned, unseen = mesh_images()[::2], mesh_images()[1::2]
    with tuned([*learned, *(p.with_suffix(".labels.tif") for p in learned)], device) as (
        options,
        took,
    ):
        before, after = (
            statistics.harmonic_mean(mask_coverage(unseen, **o))
            for o in ({"device": device}, options)
        )
    yield "neurite-meshes, the other half", f"coverage {before:.3f} → {after:.3f}; {took}"


def light_sheet(device: str) -> Rows:
    cubes = "validation_*_volume.tif"
    yield (
        "light-sheet cubes, before",
        describe_light_sheet(*score_light_sheet(cubes, device=device)),
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        tuned(convert_light_sheet(Path(folder)), device) as (options, took),
    ):
        after = describe_light_sheet(*score_light_sheet(cubes, **options))
        yield "after three labelled slices", f"{after}; {_op_1(options)}; {took}"


def run(device: str) -> Rows:
    yield "the shipped model", _op_1({"device": device})
    for case in (noisy_neurons, meshes, light_sheet):
        yield from case(device)
