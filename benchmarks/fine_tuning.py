"""The shipped model, fine-tuned for 200 steps on four noisy-neurons stacks, on the fifth."""

from __future__ import annotations

import shutil
import tempfile
from pathlib import Path

import gpurecon
from benchmarks.accuracy import describe, score_stack
from benchmarks.common import DATA, Rows


def run(device: str) -> Rows:
    fifth, *four = sorted((DATA / "noisy-neurons").glob("*.tif"))
    yield f"{fifth.stem}, before", describe([score_stack(fifth, device=device)])
    with tempfile.TemporaryDirectory() as folder:
        for path in four:
            shutil.copyfile(path, Path(folder, path.name))
            shutil.copyfile(path.with_suffix(".swc"), Path(folder, path.stem + ".swc"))
        settings = gpurecon.TrainSettings(steps=200, validate_every=50)
        result = gpurecon.train(
            folder, Path(folder, "run"), settings=settings, start_from="shipped", device=device
        )
        after = score_stack(fifth, checkpoint=result.best, device=device)
    yield f"{fifth.stem}, after", describe([after])
