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
def fine_tuned(files: Iterable[Path], device: str) -> Iterator[tuple[dict[str, Any], str]]:
    """Fine-tune the shipped model on ``files``, in a temporary folder.

    Yield the options with which `gpurecon.trace` uses the result, and the training time as text.
    """
    with tempfile.TemporaryDirectory() as folder:
        for path in files:
            shutil.copyfile(path, Path(folder, path.name))
        start = time.perf_counter()
        best = gpurecon.train(folder, Path(folder, "run"), start_from="shipped", device=device).best
        minutes = (time.perf_counter() - start) / 60
        yield {"checkpoint": best, "device": device}, f"{minutes:.0f} min"


def convert_light_sheet(folder: Path) -> list[Path]:
    """Write the light-sheet training volume as `train` takes it, and return the files.

    The rim around its axons is marked as unknown.
    """
    source = DATA / "light-sheet-axons"
    labels, image = (tifffile.imread(source / f"training_{n}.tif") for n in ("labels", "volume"))
    arrays = {"a.tif": image, "a.labels.tif": labels == 2, "a.known.tif": np.isin(labels, (1, 2))}
    for name, array in arrays.items():
        gpurecon.write_volume(folder / name, array)
    return [folder / name for name in arrays]


def _describe_op_1(options: dict[str, Any]) -> str:
    """Format OP_1's neuron F1, which shows whether fine-tuning has harmed other images."""
    return f"OP_1 {score_stack(DATA / 'diadem' / 'OP_1.tif', **options)['neuron_f1']:.3f}"


def noisy_neurons(device: str) -> Rows:
    """Score each stack before and after fine-tuning on all the others."""
    stacks = sorted((DATA / "noisy-neurons").glob("*.tif"))
    scores = []
    for left_out in stacks:
        others = [p.with_suffix(end) for p in stacks if p != left_out for end in (".tif", ".swc")]
        with fine_tuned(others, device) as (options, took):
            before = score_stack(left_out, device=device)["neuron_f1"]
            after = score_stack(left_out, **options)["neuron_f1"]
            scores.append((before, after))
            yield (
                f"{left_out.stem}, left out",
                f"neuron F1 {before:.3f} → {after:.3f}; {_describe_op_1(options)}; {took}",
            )
    yield "noisy-neurons, the mean", "neuron F1 {:.3f} → {:.3f}".format(*np.mean(scores, axis=0))


def meshes(device: str) -> Rows:
    """Fine-tune on every other image and its mask, and score the remaining images."""
    training = mesh_images()[::2]
    unseen = mesh_images()[1::2]
    masks = [path.with_suffix(".labels.tif") for path in training]
    with fine_tuned([*training, *masks], device) as (options, took):
        before = statistics.harmonic_mean(mask_coverage(unseen, device=device))
        after = statistics.harmonic_mean(mask_coverage(unseen, **options))
    yield "neurite-meshes, the other half", f"coverage {before:.3f} → {after:.3f}; {took}"


def light_sheet(device: str) -> Rows:
    """Score the validation cubes before and after fine-tuning on the training volume."""
    cubes = "validation_*_volume.tif"
    yield (
        "light-sheet cubes, before",
        describe_light_sheet(*score_light_sheet(cubes, device=device)),
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        fine_tuned(convert_light_sheet(Path(folder)), device) as (options, took),
    ):
        after = describe_light_sheet(*score_light_sheet(cubes, **options))
        yield "after three labelled slices", f"{after}; {_describe_op_1(options)}; {took}"


def run(device: str) -> Rows:
    yield "the shipped model", _describe_op_1({"device": device})
    for case in (noisy_neurons, meshes, light_sheet):
        yield from case(device)
