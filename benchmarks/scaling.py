"""More blocks and more workers, from file to SWC, on a crowd_8000 field repeated in Zarr."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np
import zarr

from benchmarks.common import Rows, dense_axons, run_command
from benchmarks.scorers import yardstick

_BLOCK = 128


def run(device: str) -> Rows:
    field = yardstick.render_field(*dense_axons("crowd_8000_1"))[:_BLOCK, :_BLOCK, 64:]
    with tempfile.TemporaryDirectory() as folder:

        def trace(blocks: int, *options: object, threads: int | None = None) -> tuple[float, float]:
            path = Path(folder, f"{blocks}.zarr")
            if not path.exists():
                grid = (blocks // 16, 4, 4)
                repeated = np.tile(field, (1, *grid[1:]))
                store = zarr.create_array(
                    path, shape=tuple(_BLOCK * n for n in grid), chunks=(64,) * 3, dtype="f4"
                )
                for layer in range(grid[0]):
                    store[layer * _BLOCK : (layer + 1) * _BLOCK] = repeated
            shared = ["--input", "field", "--block-size", _BLOCK, "--device", device, *options]
            return run_command("trace", path, "-o", Path(folder, "a.swc"), *shared, threads=threads)

        (few, few_peak), (many, many_peak) = (trace(count, threads=1) for count in (16, 160))
        yield "16 blocks, one thread", f"{few:.0f} s, peak {few_peak:.2f} GB"
        growth = f"{many / few:.1f} times the time, {many_peak / few_peak:.2f} times the memory"
        yield "160 blocks, one thread", f"{many:.0f} s; {growth}"
        two = trace(160, "--workers", 2)[0]
        yield "160 blocks, two workers", f"{two:.0f} s; **{many / two:.2f} ×**"
