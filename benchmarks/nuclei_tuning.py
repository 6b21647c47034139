"""The nucleus network, fine-tuned with the default settings on two embryos, on the third."""

from __future__ import annotations

import shutil
import tempfile
import time
from pathlib import Path

import gpurecon
from benchmarks.common import DATA, Rows
from benchmarks.nuclei import score_embryos


def run(device: str) -> Rows:
    files = sorted((DATA / "embryo-nuclei").glob("*.tif"))
    for embryo in sorted({path.name.split("_")[0] for path in files}):
        with tempfile.TemporaryDirectory() as folder:
            for path in files:
                if not path.name.startswith(embryo):
                    shutil.copyfile(path, Path(folder, path.name))
            start = time.perf_counter()
            best = gpurecon.train(folder, Path(folder, "run"), task="nuclei", device=device).best
            minutes = (time.perf_counter() - start) / 60
            before, after = (
                score_embryos(DATA, f"{embryo}*", checkpoint=checkpoint, device=device)[0]
                for checkpoint in (None, best)
            )
        yield embryo, f"F1 {before:.3f} before, {after:.3f} after; {minutes:.0f} minutes"
